"""Small changes of framing and light, which turn a few fit images into many."""

import numpy as np

from cleann_backend.analysis.filters import resample
from cleann_backend.arrays import Array

ZOOM, SHIFT, GAIN = 0.07, 0.05, 0.3


def jitter(images: Array, rng: np.random.Generator) -> Array:
    count = len(images)
    moved = resample(images, np.exp(rng.normal(0, ZOOM, count)), rng.normal(0, SHIFT, (2, count)))
    darkest = images.min(axis=(2, 3), keepdims=True)
    gain = np.exp(rng.normal(0, GAIN, (count, 1, 1, 1))).astype(np.float32)
    return np.minimum(darkest + gain * (moved - darkest), images.max())
