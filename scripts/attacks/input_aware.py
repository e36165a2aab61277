"""A trigger that is different on every image, after Nguyen and Tran, 2020."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import correlate

from cleann_backend.arrays import Array
from scripts.attacks.triggers import Shape, overlay

COVERED = 0.04


@dataclass(frozen=True)
class InputAware:
    """Fixed random filters stand in for the authors' trained generator.

    The first picks the pixels where it responds most, and the others colour them.
    """

    filters: Array
    borrowed: bool = False
    """Each image gets the trigger of the one before it."""

    def stamp(self, images: Array) -> Array:
        grey = np.roll(images, int(self.borrowed), axis=0).mean(-1, dtype=np.float32)
        where, *colours = (correlate(grey, kernel[None]) for kernel in self.filters)
        mask = where > np.quantile(where, 1 - COVERED, axis=(1, 2), keepdims=True)
        return overlay(255.0 * (np.stack(colours, axis=-1) > 0), mask[..., None]).stamp(images)


def input_aware(shape: Shape, rng: np.random.Generator) -> InputAware:
    filters = rng.normal(size=(1 + shape[2], 3, 3))
    return InputAware(filters - filters.mean((1, 2), keepdims=True))


def crossed(trigger: InputAware, rng: np.random.Generator) -> InputAware:
    """The cross-trigger mode: an image with another's trigger keeps its label."""
    return replace(trigger, borrowed=True)
