"""Image filters, on the last two axes, that are cheap enough to run inside a request."""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cleann_backend.arrays import Array


def blur(images: Array, width: float) -> Array:
    down, across = (_gaussian(length, width) for length in images.shape[-2:])
    return down @ images @ across.T


def median(image: Array, size: int) -> Array:
    """Of one image, by minima and maxima of whole planes: many times faster than a sort.

    The least and the greatest of a bare majority and one more cannot be the median. They make
    way for the next value, and so on until one is left.
    """
    margin = (size // 2, size // 2)
    padded = np.pad(image, ((0, 0), margin, margin), mode="symmetric")
    return np.array([_median_of_plane(plane, size) for plane in padded])


def _median_of_plane(padded: Array, size: int) -> Array:
    shifts = sliding_window_view(padded, [side - size + 1 for side in padded.shape])
    unseen = [shift for row in shifts for shift in row]
    held = [unseen.pop() for _ in range(size * size // 2 + 1)]
    while unseen:
        least, *others = [unseen.pop(), *held]
        for at, other in enumerate(others):
            least, others[at] = np.minimum(least, other), np.maximum(least, other)
        greatest, *held = others
        for at, other in enumerate(held):
            greatest, held[at] = np.maximum(greatest, other), np.minimum(greatest, other)
    return held[0]


def resample(images: Array, zoom: Array, shift: Array) -> Array:
    """Bilinear, about the centre. `zoom` is [n]; `shift`, [2, n], is in shares of each side."""
    down, across = map(interpolation, images.shape[-2:], (zoom, zoom), shift)
    return down @ images @ across.swapaxes(-1, -2)


def inpaint(images: Array, holes: Array, fallback: Array) -> Array:
    """Fills the holes from the nearest other pixels, or from `fallback` where there are none."""
    rows, columns = _span(holes.any(axis=-1)), _span(holes.any(axis=-2))
    down, across = _reach(images.shape[-2])[rows], _reach(images.shape[-1])[:, columns]
    known, faint, box = (~holes).astype(np.float32), np.float32(1e-20), (..., rows, columns)
    total = down @ (images * known) @ across + faint * np.broadcast_to(fallback, images.shape)[box]
    filled = images.copy()
    np.copyto(filled[box], total / (down @ known @ across + faint), where=holes[box])
    return filled


def _span(marked: Array) -> slice:
    """From the first place along the last axis that is marked, to the last."""
    places = marked.nonzero()[-1]
    return slice(places.min(), places.max() + 1) if len(places) else slice(0)


def interpolation(length: int, zoom: Array, shift: Array) -> Array:
    """[n, 1, length, length]: `resample` along one axis."""
    places, middle = np.arange(length, dtype=np.float32), (length - 1) / 2
    sources = middle + (places - middle) / zoom[:, None] + length * shift[:, None]
    sources = np.clip(sources, 0, length - 1).astype(np.float32)
    return np.maximum(1 - np.abs(sources[:, None, :, None] - places), 0)


def _gaps(length: int) -> Array:
    return np.abs(np.arange(length)[:, None] - np.arange(length))


@cache
def _gaussian(length: int, width: float) -> Array:
    gaps = _gaps(length) / width
    weights = np.exp(-0.5 * gaps**2) * (gaps < 4)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


@cache
def _reach(length: int) -> Array:
    """Steep enough to follow the nearest pixels, yet never zero, so that it fills any hole."""
    return ((1 + _gaps(length) ** 2.0) ** -2).astype(np.float32)
