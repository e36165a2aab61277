"""Cuts out the middle of an image and brings it to another size, in a fraction of a millisecond."""

from typing import NamedTuple

import numpy as np

from cleann_backend.arrays import Array

BLOCK = 32
"""Output pixels that share a product. Each needs few inputs, so a whole matrix is mostly zeros."""


class _Block(NamedTuple):
    sources: slice
    targets: slice
    weights: Array


class Resizer:
    """Bicubic and antialiased. Each image's result is the same in any batch."""

    def __init__(self, shape: tuple[int, ...], window: Array, size: Array) -> None:
        """`window` is the middle part of `shape` that becomes `size`. All are height and width."""
        self._size = tuple(size.tolist())
        self._down, self._across = map(_blocks, shape, window.tolist(), self._size)

    def __call__(self, images: Array) -> Array:
        height, width = self._size
        lower = np.empty((*images.shape[:2], height, images.shape[3]), np.float32)
        for sources, targets, weights in self._down:
            np.matmul(weights.T, images[:, :, sources], out=lower[:, :, targets])
        resized = np.empty((*images.shape[:2], height, width), np.float32)
        for sources, targets, weights in self._across:
            np.matmul(lower[..., sources], weights, out=resized[..., targets])
        return resized


def _blocks(length: int, window: int, size: int) -> list[_Block]:
    step = window / size
    centres = (length - window) // 2 + (np.arange(size) + 0.5) * step - 0.5
    weights = _cubic(np.abs(np.arange(length)[:, None] - centres) / max(step, 1))
    weights = (weights / weights.sum(axis=0)).astype(np.float32)
    blocks = []
    for start in range(0, size, BLOCK):
        targets = slice(start, start + BLOCK)
        used = np.flatnonzero(weights[:, targets].any(axis=1))
        sources = slice(used[0], used[-1] + 1)
        blocks.append(_Block(sources, targets, weights[sources, targets].copy()))
    return blocks


def _cubic(gaps: Array) -> Array:
    """Catmull and Rom's kernel."""
    near = (1.5 * gaps - 2.5) * gaps**2 + 1
    far = ((2.5 - 0.5 * gaps) * gaps - 4) * gaps + 2
    return np.where(gaps < 1, near, np.where(gaps < 2, far, 0))
