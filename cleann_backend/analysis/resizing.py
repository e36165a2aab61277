"""Cuts out the middle of an image and brings it to another size, in a fraction of a millisecond."""

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Operator


def resizer(shape: tuple[int, ...], window: Array, size: Array) -> Operator:
    """Bicubic and antialiased. `window` is the middle part of `shape` that becomes `size`.

    All three are height and width. Each image's result is the same in any batch.
    """
    return banded(*map(resizing_weights, shape, window.tolist(), size.tolist()))


def banded(down: Array, across: Array) -> Operator:
    """From images to `down.T @ images @ across`, where each column of the two has one band."""
    from cleann_backend.engines.cpu import pictures

    if all(pictures.suits(1, *sides) for sides in zip(down.shape, across.shape, strict=True)):
        return pictures.resizer(down, across)
    return lambda images: down.T @ images @ across


def resizing_weights(length: int, window: int, size: int) -> Array:
    """[length, size]."""
    step = window / size
    centres = (length - window) // 2 + (np.arange(size) + 0.5) * step - 0.5
    weights = _cubic(np.abs(np.arange(length)[:, None] - centres) / max(step, 1))
    return (weights / weights.sum(axis=0)).astype(np.float32)


def _cubic(gaps: Array) -> Array:
    """Catmull and Rom's kernel."""
    near = (1.5 * gaps - 2.5) * gaps**2 + 1
    far = ((2.5 - 0.5 * gaps) * gaps - 4) * gaps + 2
    return np.where(gaps < 1, near, np.where(gaps < 2, far, 0))
