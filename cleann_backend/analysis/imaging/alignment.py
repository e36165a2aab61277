"""Lays small pictures over one another, to see whether they are views of one and the same."""

import numpy as np
import scipy

from cleann_backend.analysis.imaging.filters import blur, interpolation
from cleann_backend.arrays import Array

MOST_SHIFT, MOST_ZOOM = 0.15, 0.2
"""As shares of a side."""
SOFTNESS, RIM = 0.8, 3
"""In pixels: a blur that hides a codec's grain, and the edge, which a shift may have filled."""
STEPS, FREQUENCIES = 3, 10
LUMA, COLOUR_COUNTS = np.array([0.21, 0.58, 0.21], np.float32), 0.1
"""JPEG keeps this mix of the channels, whether RGB or BGR, far better than it keeps colour."""
TINY = 1e-12


def signatures(pictures: Array) -> Array:
    """Rows that a shift or a mirror hardly changes: the strengths of the low frequencies."""
    strengths = np.abs(_spectra(_brightness(pictures)[:, 0]))[..., :FREQUENCIES]
    down = np.arange(FREQUENCIES)
    rising, falling = strengths[:, down], strengths[:, -down]
    rows = np.sqrt(np.hstack([rising + falling, np.abs(rising - falling) / 4]))
    rows = rows.reshape(len(pictures), -1)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)


def aligned_distances(pictures: Array, others: Array) -> Array:
    """One less each pair's correlation, once the first is mirrored, moved and zoomed to fit.

    Both are float32 [n, channels, height, width].
    """
    pictures, others = blur(pictures, SOFTNESS), blur(others, SOFTNESS)
    wanted = _brightness(others)
    mirrored, shift = _rough_fit(_brightness(pictures)[:, 0], wanted[:, 0])
    pictures = np.where(mirrored[:, None, None, None], pictures[..., ::-1], pictures)
    grey = _brightness(pictures)
    zoom = np.ones_like(shift)
    for _ in range(STEPS):
        moved, shared = _moved(grey, zoom, shift)
        further, wider = _step(moved, _unit(wanted, shared), shared)
        shift = np.clip(shift + further, -MOST_SHIFT, MOST_SHIFT)
        zoom = np.clip(zoom - wider, 1 - MOST_ZOOM, 1 + MOST_ZOOM)
    moved, shared = _moved(pictures, zoom, shift)
    in_grey, in_colour = (
        1 - np.sum(_unit(first, shared) * _unit(second, shared), axis=(1, 2, 3))
        for first, second in [(_brightness(moved), wanted), (moved, others)]
    )
    return np.maximum(in_grey, COLOUR_COUNTS * in_colour)


def _brightness(pictures: Array) -> Array:
    if pictures.shape[1] != len(LUMA):
        return pictures.mean(axis=1, keepdims=True)
    return np.einsum("nchw,c->nhw", pictures, LUMA)[:, None]


def _spectra(grey: Array) -> Array:
    """Faded towards the edges, which would otherwise outweigh the picture."""
    down, across = (np.sin(np.linspace(0, np.pi, n, dtype=np.float32)) for n in grey.shape[1:])
    window = down[:, None] * across
    mean = np.average(grey, axis=(1, 2), weights=np.broadcast_to(window, grey.shape), keepdims=True)
    return scipy.fft.rfft2((grey - mean) * window)


def _rough_fit(grey: Array, wanted: Array) -> tuple[Array, Array]:
    """Whether to mirror each, and its shift [2, n] to the nearest pixel, by cross-correlation."""
    size = grey.shape[1:]
    crossed = (
        np.stack([_spectra(grey), _spectra(grey[..., ::-1])], 1) * _spectra(wanted)[:, None].conj()
    )
    matches = scipy.fft.irfft2(crossed / np.sqrt(np.abs(crossed) + TINY), size)
    down, across = (np.arange(-int(MOST_SHIFT * n), int(MOST_SHIFT * n) + 1) for n in size)
    near = matches[:, :, down[:, None], across]
    best = np.unravel_index(near.reshape(len(grey), -1).argmax(axis=1), near.shape[1:])
    return best[0] == 1, np.array([down[best[1]] / size[0], across[best[2]] / size[1]], np.float32)


def _moved(pictures: Array, zoom: Array, shift: Array) -> tuple[Array, Array]:
    """And which of their pixels lie inside the rim, both before and after."""
    size = pictures.shape[2:]
    down, across = map(interpolation, size, zoom, shift)
    inner = [np.minimum(np.arange(n), np.arange(n)[::-1]) >= RIM for n in size]
    rows, columns = ((m @ i > 0.5) & i for m, i in zip((down, across), inner, strict=True))
    return down @ pictures @ across.swapaxes(-1, -2), rows[..., None] & columns[..., None, :]


def _step(moved: Array, wanted: Array, shared: Array) -> tuple[Array, Array]:
    """One of Gauss and Newton's: what to add to each axis's shift, and to take from its zoom."""
    count, _, height, width = moved.shape
    down, across = np.gradient(moved, axis=(2, 3))
    rows, columns = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in (height, width))
    terms = [down * height, across * width, down * rows[:, None], across * columns, moved, shared]
    basis = (np.concatenate(terms, axis=1) * shared).reshape(count, len(terms), -1)
    normal = basis @ basis.swapaxes(1, 2) + 1e-9 * np.eye(len(terms))
    weights = np.linalg.solve(normal, basis @ wanted.reshape(count, -1, 1))[..., 0].T
    steps = (weights[:4] / np.maximum(weights[4], 1e-6)).astype(np.float32)
    return steps[:2], steps[2:]


def _unit(pictures: Array, shared: Array) -> Array:
    """With a mean of 0 in each channel and a length of 1, over the `shared` pixels."""
    weights = shared.astype(np.float32)
    mean = (pictures * weights).sum((2, 3), keepdims=True) / weights.sum((2, 3), keepdims=True)
    centred = (pictures - mean) * weights
    return centred / (np.sqrt(np.square(centred).sum((1, 2, 3), keepdims=True)) + TINY)
