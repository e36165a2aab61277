"""Cuts out the middle of an image and brings it to another size, in a fraction of a millisecond."""

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import Engine, Operator, make_engine


def resizer(
    shape: tuple[int, ...], window: Array, size: Array, engine: Engine | None = None
) -> Operator:
    """Bicubic and antialiased. `window` is the middle part of `shape` that becomes `size`.

    All three are height and width. Each image's result is the same in any batch.
    """
    down, across = map(resizing_weights, shape, window.tolist(), size.tolist())
    return (engine or make_engine("cpu")).resizer(down, across)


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
