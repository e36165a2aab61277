"""Joins requests into one batch, without copying images that will seldom be looked at."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT


def joined(parts: Sequence[Arrays]) -> Arrays:
    """An image that comes with the victim's answer is read only if that is doubted."""
    if len(parts) == 1:
        return parts[0]

    def join(tensor: str) -> Array:
        rows = [part[tensor] for part in parts]
        is_spare = tensor == INPUT and VICTIM_OUTPUT in parts[0]
        return cast(Array, _Images(rows)) if is_spare else np.concatenate(rows)

    return {tensor: join(tensor) for tensor in parts[0]}


class _Images:
    """Gives rows as one array would, and copies only those that are asked for."""

    def __init__(self, parts: list[Array]) -> None:
        self._images = [image for part in parts for image in part]
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self._parts = dict(zip(map(range, ends, ends[1:]), parts, strict=True))
        self.shape = (len(self._images), *parts[0].shape[1:])

    def __len__(self) -> int:
        return len(self._images)

    def __iter__(self) -> Iterator[Array]:
        return iter(self._images)

    def __getitem__(self, rows: Any) -> Array:
        if isinstance(rows, int | np.integer):
            return self._images[rows]
        if isinstance(rows, slice) and (own := range(len(self))[rows]) in self._parts:
            return self._parts[own]
        return np.array([self._images[row] for row in np.arange(len(self))[rows]])

    def copy(self) -> Array:
        return np.array(self._images)
