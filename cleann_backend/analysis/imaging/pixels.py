"""What clean images look like, pixel by pixel."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cleann_backend.arrays import Array

SAMPLED_SIDE = 48
"""A gamut is read from at most this many pixels a side."""


@dataclass(frozen=True)
class PixelStatistics:
    """`mean` and `spread` are [channels, height, width]; `low` and `high`, [channels, 1, 1]."""

    mean: Array
    spread: Array
    low: Array
    high: Array
    gamuts: Array = field(default_factory=lambda: np.empty((0, 0), np.float32))
    """`gamuts_of` the images."""

    @classmethod
    def fit(cls, images: Array) -> Self:
        low, high = (end(images, axis=(0, 2, 3))[:, None, None] for end in (np.min, np.max))
        plain = cls(images.mean(axis=0), images.std(axis=0), low, high)
        return replace(plain, gamuts=gamuts_of(images, plain.range))

    @property
    def range(self) -> Array:
        return self.high - self.low + np.float32(1e-6)

    def clip(self, images: Array) -> Array:
        return np.minimum(np.maximum(images, self.low), self.high)


def gamuts_of(images: Array, span: Array) -> Array:
    """[n, 2 * axes]: each image's lowest values, then its highest, as shares of the `span`.

    The axes are the channels, and after them the difference of each pair.
    """
    down, across = (-(-side // SAMPLED_SIDE) for side in images.shape[2:])
    colours = (images[:, :, ::down, ::across] / span).reshape(*images.shape[:2], -1)
    firsts, seconds = np.triu_indices(images.shape[1], 1)
    values = np.concatenate([colours, colours[:, firsts] - colours[:, seconds]], axis=1)
    return np.hstack([values.min(axis=2), values.max(axis=2)])
