"""Tells copies of one image from distinct images.

The frames of a burst are alike as they lie. A shifted, cropped or mirrored copy is alike only once
it is aligned, and so are many distinct images, such as two handwritten ones: it must be far closer.
"""

import numpy as np

from cleann_backend.analysis.imaging.alignment import aligned_distances, signatures
from cleann_backend.arrays import Array

SIDE, COARSE_SIDE = 32, 16
MOST_UNLIKE_COPIES, SHARE_OF_USUAL = 0.03, 0.1
"""Copies differ by less than the first, and by less than this share of what most pairs do."""
ALIGNED_SHARE, ALIGNED_SHARE_AMONG_COPIES, MANY_COPIES = 0.1, 0.5, 0.1
"""Of that distance, for aligned pairs. Where many are plainly copies, doubtful ones are too."""
CANDIDATES = 3
ROWS_FOR_USUAL, ROWS_AT_ONCE = 500, 512


def thumbnails(planes: Array) -> Array:
    """Small pictures of unit length, so that neither grain nor exposure tells two frames apart.

    A blank image gives zeros.
    """
    return _shrunk(planes, SIDE).astype(np.float16)


def copy_distance(small: Array) -> float:
    """Within which two `thumbnails` like these are copies. A fixed camera's are all rather near."""
    some = _coarse(small[:: -(-len(small) // ROWS_FOR_USUAL)])
    usual = float(np.median(_distances(some, some)))
    return float(np.clip(SHARE_OF_USUAL * usual, 1e-5, MOST_UNLIKE_COPIES))


def distinct(small: Array, within: float) -> Array:
    """Which of these `thumbnails` are no copy of an earlier one that is kept."""
    kept = _distinct_as_they_lie(_coarse(small), within)
    if min(small.shape[2:]) < COARSE_SIDE:  # Too little is left to compare, once they are moved.
        return kept
    places = np.flatnonzero(kept)
    views = _Views(small[places])
    apart = views.distinct(ALIGNED_SHARE * within)
    if 1 - apart.mean() > MANY_COPIES:
        apart = views.distinct(ALIGNED_SHARE_AMONG_COPIES * within)
    kept[places] = apart
    return kept


def _distinct_as_they_lie(rows: Array, within: float) -> Array:
    kept = np.zeros(len(rows), bool)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        end = start + ROWS_AT_ONCE
        for row, near in enumerate(_distances(rows[start:end], rows[:end]) < within, start):
            kept[row] = not (near & kept[:end]).any()
    return kept


class _Views:
    """Aligning is slow, so each picture is held only against the few that it most resembles."""

    def __init__(self, small: Array) -> None:
        self._small = small
        self._signatures = np.concatenate(
            [signatures(part.astype(np.float32)) for part in _parts(small)]
        )
        self._aligned: dict[tuple[int, int], float] = {}

    def distinct(self, within: float) -> Array:
        """A picture's nearest may all be copies that go, so this repeats until none does."""
        kept, count = np.ones(len(self._small), bool), 0
        while count != (count := int(kept.sum())):
            pairs = self._likely_pairs(np.flatnonzero(kept))
            self._align([pair for pair in pairs if pair not in self._aligned])
            for later, earlier in pairs:
                if kept[earlier] and self._aligned[later, earlier] < within:
                    kept[later] = False
        return kept

    def _likely_pairs(self, places: Array) -> list[tuple[int, int]]:
        """Each with its nearest among the earlier ones, in order."""
        rows, pairs = self._signatures[places], []
        for at in range(1, len(places)):
            nearest = np.argpartition(rows[:at] @ -rows[at], min(CANDIDATES, at) - 1)[:CANDIDATES]
            pairs += [(int(places[at]), earlier) for earlier in places[nearest].tolist()]
        return pairs

    def _align(self, pairs: list[tuple[int, int]]) -> None:
        for start in range(0, len(pairs), ROWS_AT_ONCE):
            some = pairs[start : start + ROWS_AT_ONCE]
            later, earlier = self._small[np.transpose(some)].astype(np.float32)
            self._aligned.update(zip(some, aligned_distances(later, earlier), strict=True))


def _shrunk(planes: Array, side: int) -> Array:
    for axis in 2, 3:
        length = planes.shape[axis]
        starts = np.unique(np.arange(side) * length // side)
        sizes = np.diff(starts, append=length).reshape(-1, *[1] * (3 - axis))
        planes = np.add.reduceat(planes, starts, axis, np.float64) / sizes
    centred = planes - planes.mean(axis=(2, 3), keepdims=True)
    lengths = np.sqrt(np.square(centred).sum(axis=(1, 2, 3), keepdims=True))
    blank = lengths <= 1e-6 * np.abs(planes).max(axis=(1, 2, 3), keepdims=True)
    return centred / np.where(blank, np.inf, lengths)


def _coarse(small: Array) -> Array:
    coarse = [_shrunk(part, COARSE_SIDE).astype(np.float32) for part in _parts(small)]
    return np.concatenate(coarse).reshape(len(small), -1)


def _parts(small: Array) -> list[Array]:
    return np.split(small, range(ROWS_AT_ONCE, len(small), ROWS_AT_ONCE))


def _distances(some: Array, others: Array) -> Array:
    """Half the squared distance: one less the correlation."""
    lengths = np.square(some).sum(axis=1)[:, None] + np.square(others).sum(axis=1)
    return lengths / 2 - some @ others.T
