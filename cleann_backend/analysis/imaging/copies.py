"""Tells copies of one image, such as the frames of a burst, from distinct images."""

import numpy as np

from cleann_backend.arrays import Array

SIDE = 16
MOST_UNLIKE_COPIES, SHARE_OF_USUAL = 0.03, 0.1
"""Copies differ by less than the first, and by less than this share of what most pairs do."""
ROWS_FOR_USUAL, ROWS_AT_ONCE = 500, 512


def thumbnails(planes: Array) -> Array:
    """Rows of unit length, so that neither grain nor exposure tells two frames apart.

    A blank image gives zeros.
    """
    for axis in 2, 3:
        length = planes.shape[axis]
        starts = np.unique(np.arange(SIDE) * length // SIDE)
        sizes = np.diff(starts, append=length).reshape(-1, *[1] * (3 - axis))
        planes = np.add.reduceat(planes, starts, axis, np.float64) / sizes
    rows = (planes - planes.mean(axis=(2, 3), keepdims=True)).reshape(len(planes), -1)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    blank = lengths <= 1e-6 * np.abs(planes).max(axis=(1, 2, 3))[:, None]
    return (rows / np.where(blank, np.inf, lengths)).astype(np.float32)


def copy_distance(rows: Array) -> float:
    """Within which two `thumbnails` like these are copies. A fixed camera's are all rather near."""
    some = rows[:: -(-len(rows) // ROWS_FOR_USUAL)]
    usual = float(np.median(_distances(some, some)))
    return float(np.clip(SHARE_OF_USUAL * usual, 1e-5, MOST_UNLIKE_COPIES))


def distinct(rows: Array, within: float) -> Array:
    """Which of these `thumbnails` are no copy of an earlier one that is kept."""
    kept = np.zeros(len(rows), bool)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        end = start + ROWS_AT_ONCE
        for row, near in enumerate(_distances(rows[start:end], rows[:end]) < within, start):
            kept[row] = not (near & kept[:end]).any()
    return kept


def _distances(some: Array, others: Array) -> Array:
    """Half the squared distance: one less the correlation."""
    lengths = np.square(some).sum(axis=1)[:, None] + np.square(others).sum(axis=1)
    return lengths / 2 - some @ others.T
