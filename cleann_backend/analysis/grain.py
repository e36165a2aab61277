"""Changes that nobody can see. Cameras and codecs make them, so they must raise no alarm."""

import io

import numpy as np
from PIL import Image

from cleann_backend.analysis.pixels import PixelStatistics
from cleann_backend.arrays import Array

GREY_LEVELS = 2.5
QUALITY = 88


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
