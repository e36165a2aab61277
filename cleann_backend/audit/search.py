"""Looks for a change that sends many images to one class, by running the victim and no more.

A victim seldom learns its trigger exactly, so one of many random changes usually stirs it. For
each kind of change the search draws many, sifts them on more and more images, and tunes the best
for a few classes. Needing no gradients, it takes any victim, int8 ones too.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from time import monotonic
from typing import NamedTuple

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.audit.bench import Bench
from cleann_backend.audit.changes import Change

MOST_PASSES = 60_000
"""A longer search tunes an honest victim's weak spots until they rival a trigger."""
DRAWING, SIFTING = 0.3, 0.1
"""Shares of one kind's effort. There are two rounds of sifting, and tuning has the rest."""
SIFTED_ON = (4, 16)
CLASSES_TUNED = 3
DRAWN_AT_ONCE, PAIRS, PLACES = 8, 12, 6
NUDGE, STEP, MOMENTUM = 0.4, 0.11, 0.5
ENOUGH = 0.5
"""Tuning gains nothing from a margin above this, so that a far greater one was not made by it."""


class Lead(NamedTuple):
    change: Change
    target: int
    drawn: Change
    """As it was before tuning."""


class Budget:
    """The search ends with its time or its passes through the victim, whichever goes first."""

    def __init__(self, bench: Bench, seconds: float, advance: Callable[[float], object]) -> None:
        self._bench, self._seconds, self._advance = bench, seconds, advance
        self._began, self._passes_before, self._granted = monotonic(), bench.passes, 0.0

    def rounds(self, share: float) -> Iterator[int]:
        """Counts from 0, at least once, until a further `share` of the whole is spent."""
        self._granted += share
        for number in count():
            passes = (self._bench.passes - self._passes_before) / MOST_PASSES
            spent = max(passes, (monotonic() - self._began) / self._seconds)
            self._advance(min(spent, 1.0))
            if number and spent >= self._granted:
                return
            yield number


class Search:
    def __init__(
        self, bench: Bench, kind: type[Change], budget: Budget, rng: np.random.Generator
    ) -> None:
        self._bench, self._kind, self._budget, self._rng = bench, kind, budget, rng
        self.tried = 0

    def leads(self) -> list[Lead]:
        """The best change that was found for each of the most promising classes."""
        changes, gains = self._draw()
        for images in SIFTED_ON:
            best_first = [changes[at] for at in np.argsort(-gains.max(axis=1))]
            changes, gains = self._sift(best_first, images)
        targets = np.argsort(-gains.max(axis=0))[:CLASSES_TUNED].tolist()
        starts = [changes[gains[:, target].argmax()] for target in targets]
        share = (1 - DRAWING - SIFTING * len(SIFTED_ON)) / len(targets)
        return [
            Lead(self._tune(start, target, share), target, start)
            for start, target in zip(starts, targets, strict=True)
        ]

    def _rounds(self, share: float) -> Iterator[int]:
        return self._budget.rounds(share * self._kind.effort)

    def _draw(self) -> tuple[list[Change], Array]:
        changes: list[Change] = []
        gains = []
        for _ in self._rounds(DRAWING):
            drawn = [self._kind.draw(self._rng, self._bench.shape) for _ in range(DRAWN_AT_ONCE)]
            gains.append(self._gains(drawn, self._pick((len(drawn), 1))).max(axis=1)[:, None])
            changes += drawn
            self.tried = len(changes)
        return changes, np.concatenate(gains)

    def _sift(self, changes: list[Change], images: int) -> tuple[list[Change], Array]:
        rows = self._pick((1, images))
        turns = zip(self._rounds(SIFTING), changes, strict=False)
        gains = np.concatenate([self._gains([change], rows) for _, change in turns])
        return changes[: len(gains)], gains

    def _gains(self, changes: Sequence[Change], rows: Array) -> Array:
        """[changes, classes]: how far each took its images on the way to a firm answer."""
        before = self._bench.clean[rows]
        after = np.minimum(self._margins(changes, rows), 2)
        others = before < 0
        progress = (after - before) / (1 - np.minimum(before, 0))
        return (progress * others).sum(axis=1) / (others.sum(axis=1) + 0.5)

    def _tune(self, change: Change, target: int, share: float) -> Change:
        """An evolution strategy: follow the difference between opposite nudges of the values."""
        velocity = np.zeros_like(change.values)
        for number in self._rounds(share):
            if change.movable and number % 6 == 1:
                change = self._best_place(change, target)
                continue
            nudges = self._rng.standard_normal((PAIRS, *change.values.shape), np.float32)
            pairs = [change.with_values(change.values + NUDGE * n) for n in (*nudges, *-nudges)]
            rows = np.tile(self._pick((PAIRS, 1), target), (2, 1))
            up, down = self._worth(pairs, rows, target).reshape(2, PAIRS)
            slope = np.tensordot(up - down, nudges, 1)
            velocity = MOMENTUM * velocity + slope / (np.sqrt(np.mean(slope**2)) + 1e-9)
            change = change.with_values(change.values + STEP * velocity)
        return change

    def _best_place(self, change: Change, target: int) -> Change:
        places = [change, *(change.moved(self._rng, self._bench.shape) for _ in range(PLACES - 1))]
        rows = np.tile(self._pick((1, 8), target), (PLACES, 1))
        return places[self._worth(places, rows, target).argmax()]

    def _worth(self, changes: Sequence[Change], rows: Array, target: int) -> Array:
        return np.minimum(self._margins(changes, rows)[..., target], ENOUGH).mean(axis=1)

    def _margins(self, changes: Sequence[Change], rows: Array) -> Array:
        """[changes, images, classes], with a row of `rows` for each change."""
        images = self._bench.images
        stamped = [change.stamp(images[some]) for change, some in zip(changes, rows, strict=True)]
        return self._bench.margins(np.concatenate(stamped)).reshape(*rows.shape, -1)

    def _pick(self, shape: tuple[int, int], not_of: int = -1) -> Array:
        rows = self._bench.searched
        others = rows[self._bench.labels[rows] != not_of]
        return self._rng.choice(others if len(others) else rows, shape)
