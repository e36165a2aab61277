"""Tells whether a lesson is still of use, and so which one a full shield can best spare."""

from collections.abc import Iterable

import numpy as np

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array
from cleann_backend.shield.learning.sightings import Sightings

OUTNUMBERED = 2
"""A lesson gives way to one with more than this many times its inputs, and so never in turn."""


def is_being_sent(lesson: Lesson, seen: Sightings | None) -> bool:
    return seen is not None and np.count_nonzero(plain_hits(lesson, seen)) > 1


def best_spared(lessons: Iterable[Lesson], newcomer: Lesson, seen: Sightings) -> Lesson | None:
    """Feigned attacks must not keep a real one out by filling the shield."""
    needed = _use(newcomer, seen)
    uses = [(lesson, _use(lesson, seen)) for lesson in lessons]
    outnumbered = [(lesson, use) for lesson, use in uses if OUTNUMBERED * use < needed]
    if not outnumbered:
        return None
    return min(outnumbered, key=lambda pair: (pair[0].confirmed, pair[1]))[0]


def _use(lesson: Lesson, seen: Sightings) -> int:
    """How many of the inputs are its own."""
    if lesson.recognises:
        own = plain_hits(lesson, seen)
    else:
        own = (seen.labels == lesson.target) & (seen.contradicted | seen.filtered)
    return int(np.count_nonzero(own | np.isin(seen.digests, lesson.seen)))


def plain_hits(lesson: Lesson, seen: Sightings) -> Array:
    attacks = aims_at(lesson.target, seen.labels) & (seen.contradicted | lesson.undoable)
    return attacks & (lesson.scores(seen.rows) > (1 + lesson.evidence.usual_score) / 2)
