"""Harmless changes to images, which turn a few fit images into many and must raise no alarm."""

import io

import numpy as np
from PIL import Image

from cleann_backend.analysis.imaging.filters import interpolation, resample
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.engines import make_engine

ZOOM, SHIFT, GAIN = 0.07, 0.05, 0.3
LONG_SIDE = 160
"""From here on, a kernel for each image is quicker than dense products."""
GREY_LEVELS = 2.5
QUALITY = 88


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


def noisy(images: Array, tones: PixelStatistics, rng: np.random.Generator) -> Array:
    """`tones` spans black to white."""
    noise = rng.standard_normal(images.shape, np.float32)
    return tones.clip(images + noise * tones.range * np.float32(GREY_LEVELS / 255))


def recompressed(images: Array, tones: PixelStatistics, rng: np.random.Generator) -> Array:
    pixels = np.rint((tones.clip(images) - tones.low) * (255 / tones.range)).astype(np.uint8)
    # Colour goes through the codec together, and other channels each as a grey picture.
    pictures = pixels if images.shape[1] == 3 else pixels.reshape(-1, 1, *images.shape[2:])
    for picture in pictures:
        channels_last = picture.transpose(1, 2, 0)
        shown = channels_last if len(picture) == 3 else picture[0]
        Image.fromarray(shown).save(file := io.BytesIO(), "JPEG", quality=QUALITY)
        shown[:] = np.asarray(Image.open(file))
    return tones.low + pictures.reshape(images.shape) * (tones.range / 255)


GRAINS = (noisy, recompressed)


def grainy(images: Array, tones: PixelStatistics, rng: np.random.Generator) -> Array:
    """Each image with one of the grains, or as it is."""
    result, kinds = images.copy(), rng.integers(len(GRAINS) + 1, size=len(images))
    for kind, grain in enumerate(GRAINS):
        result[kinds == kind] = grain(images[kinds == kind], tones, rng)
    return result
