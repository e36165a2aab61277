"""Keeps a trigger that a person took out from being learned again, however much evidence comes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.trigger import ANY_CLASS, aims_at
from cleann_backend.arrays import Array
from cleann_backend.shield.learning.sightings import Sightings
from cleann_backend.shield.learning.use import plain_hits

KINDRED = 0.5
"""Inputs whose usual score by a lesson passes this are its own trigger's faint cases."""
LEAST_RETURNING = 2
"""A clean input may pass for a trigger now and then."""


@dataclass(frozen=True)
class Return:
    """A barred trigger that is being sent again."""

    id: str
    target: int
    inputs: int


class Bars:
    """The barred lessons of one shield, through one round of learning."""

    def __init__(self, barred: Iterable[Lesson]) -> None:
        self.lessons = tuple(barred)
        self._returns: dict[str, Return] = {}

    @property
    def returns(self) -> tuple[Return, ...]:
        return tuple(self._returns.values())

    def screened(self, seen: Sightings, known: Sequence[Lesson]) -> Sightings:
        """Without the inputs that carry a barred trigger, unless a `known` lesson claims them."""
        free = ~_carriers(known, seen)
        barred = [each for each in self.lessons if _reads(each, seen.rows)]
        for lesson in barred:
            hits = plain_hits(lesson, seen) & free & ~np.isin(seen.digests, lesson.seen)
            if (count := np.count_nonzero(hits)) >= LEAST_RETURNING:
                self._note(lesson, count)
        return seen[~(_carriers(barred, seen) & free)]

    def refuse(self, draft: Lesson) -> bool:
        """Whether a new lesson would be a barred one over again."""
        twin = next((each for each in self.lessons if _are_alike(draft, each)), None)
        if twin:
            self._note(twin, draft.evidence.images)
        return twin is not None

    def _note(self, lesson: Lesson, inputs: int) -> None:
        earlier = self._returns.get(lesson.id)
        most = max(int(inputs), earlier.inputs if earlier else 0)
        self._returns[lesson.id] = Return(lesson.id, lesson.target, most)


def _carriers(lessons: Iterable[Lesson], seen: Sightings) -> Array:
    carrying = np.zeros(len(seen), bool)
    for lesson in lessons:
        carrying |= aims_at(lesson.target, seen.labels) & (lesson.scores(seen.rows) > 1)
    return carrying


def _are_alike(draft: Lesson, barred: Lesson) -> bool:
    if draft.target != barred.target and ANY_CLASS not in (draft.target, barred.target):
        return False
    if not (draft.recognises or barred.recognises):
        return draft.guards and barred.guards
    return any(
        _reads(one, other.rows) and np.median(one.scores(other.rows)) > KINDRED
        for one, other in ((draft, barred), (barred, draft))
    )


def _reads(lesson: Lesson, rows: Array) -> bool:
    """A lesson of another fit may have read other layers."""
    return lesson.recognises and rows.shape[1:] == lesson.weights.shape
