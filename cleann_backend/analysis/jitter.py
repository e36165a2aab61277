"""Small changes of framing and light, which turn a few fit images into many."""

import numpy as np

from cleann_backend.analysis.filters import interpolation, resample
from cleann_backend.arrays import Array
from cleann_backend.engines import make_engine

ZOOM, SHIFT, GAIN = 0.07, 0.05, 0.3
LONG_SIDE = 160
"""From here on, a kernel for each image is quicker than dense products."""


def jitter(images: Array, rng: np.random.Generator) -> Array:
    count = len(images)
    moved = _moved(images, np.exp(rng.normal(0, ZOOM, count)), rng.normal(0, SHIFT, (2, count)))
    darkest = images.min(axis=(2, 3), keepdims=True)
    gain = np.exp(rng.normal(0, GAIN, (count, 1, 1, 1))).astype(np.float32)
    return np.minimum(darkest + gain * (moved - darkest), images.max())


def _moved(images: Array, zoom: Array, shift: Array) -> Array:
    if max(images.shape[2:]) < LONG_SIDE:
        return resample(images, zoom, shift)
    downs, acrosses = map(interpolation, images.shape[2:], (zoom, zoom), shift)
    banded = make_engine("cpu").resizer
    each = zip(images[:, None], downs, acrosses, strict=True)
    return np.concatenate([banded(down.T, across.T)(image) for image, (down,), (across,) in each])
