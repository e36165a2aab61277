"""Weights as the kernels read them: aligned to cache lines, and padded with zeros."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.target import LANES, LINE_BYTES

PANEL = 2 * LANES
"""Outputs of a product that are summed side by side."""

_HUGE_PAGE_BYTES = 1 << 21


def round_up(length: int, unit: int) -> int:
    return -(-length // unit) * unit


def zeros(*shape: int, dtype: DTypeLike = np.float32) -> Array:
    """Large weights go on huge pages, which spread evenly over the cache and need few look-ups.

    NumPy asks Linux for them from two pages up. What is never touched takes no memory.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    boundary = 2 * _HUGE_PAGE_BYTES if size >= _HUGE_PAGE_BYTES // 4 else LINE_BYTES
    spare = np.empty(size + boundary, np.uint8)
    array = spare[-spare.ctypes.data % boundary :][:size]
    array.fill(0)
    return array.view(dtype).reshape(shape)


def padded(array: Array, *units: int, dtype: DTypeLike = np.float32) -> Array:
    """A copy in which each axis is a multiple of its unit."""
    copy = zeros(*map(round_up, array.shape, units), dtype=dtype)
    copy[tuple(map(slice, array.shape))] = array
    return copy


def as_panels(weights: Array, dtype: DTypeLike = np.float32) -> Array:
    """[k, l] -> [panels, l, PANEL]: each PANEL rows transposed, so a product reads straight on."""
    panels = zeros(round_up(len(weights), PANEL) // PANEL, weights.shape[1], PANEL, dtype=dtype)
    for panel, first in zip(panels, range(0, len(weights), PANEL), strict=True):
        rows = weights[first : first + PANEL]
        panel[:, : len(rows)] = rows.T
    return panels


def halved(panels: Array) -> Array:
    """The top 16 bits of each float, if no other bit is set. A lone row waits on memory alone."""
    bits = panels.view(np.uint32)
    if (bits & 0xFFFF).any():
        return panels
    # A panel's two registers are interleaved, so that one instruction gives either back.
    interleaved = np.stack([bits[..., :LANES], bits[..., LANES:]], axis=-1) >> 16
    return padded(interleaved.reshape(panels.shape), 1, 1, 1, dtype=np.uint16)


def triangular(weights: Array, bias: Array) -> tuple[Array, Array]:
    """An affine map that gives the same lengths for half the work: row i starts with i zeros."""
    factor: Any = np.linalg.qr(np.column_stack([weights, bias]).astype(np.float64), mode="r")
    return factor[:, :-1], factor[:, -1]
