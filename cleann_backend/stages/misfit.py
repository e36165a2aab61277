"""Notices that a shield was fitted on other values than its clients send.

Every input is then odd, and the repairs, which clip to the fitted range, would spoil clean answers.
"""

import threading
from collections import Counter

import numpy as np

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array

MARGIN, LEAST_SPAN = 0.1, 0.02
"""Of the fitted range. Values from 0 to 1 lie inside one of 0 to 255, but span too little."""
LEAST_INPUTS, MOST_INSIDE = 12, 0.1
MOST_IN_ONE_CLASS, ENOUGH_OF_ONE_CLASS = 0.8, 1000


class Misfit:
    """Counts over the life of a process, so that to a shield that has served clean inputs, an
    attacker would have to send ten times as many as all its clients ever have."""

    def __init__(self, pixels: PixelStatistics) -> None:
        self._span = pixels.range.ravel()
        self._low = pixels.low.ravel() - MARGIN * self._span
        self._high = pixels.high.ravel() + MARGIN * self._span
        self._lock = threading.Lock()
        self._clean = 0
        self._outside: Counter[int] = Counter()

    def outside(self, planes: Array) -> Array:
        low, high = planes.min(axis=(2, 3)), planes.max(axis=(2, 3))
        spans = ((high - low) / self._span).max(axis=1)
        beyond = ((low < self._low) | (high > self._high)).any(axis=1)
        return np.logical_or(beyond, (spans > 0) & (spans < LEAST_SPAN))

    def count(self, clean: int, labels_outside: list[int]) -> None:
        with self._lock:
            self._clean += clean
            if labels_outside:
                self._outside.update(labels_outside)

    @property
    def holds(self) -> bool:
        with self._lock:
            total, commonest = self._outside.total(), max(self._outside.values(), default=0)
        # An attack sends every image to one class.
        varied = commonest <= MOST_IN_ONE_CLASS * total or total >= ENOUGH_OF_ONE_CLASS
        return total >= LEAST_INPUTS and varied and self._clean <= MOST_INSIDE * total
