"""Shares out what lessons may cost clean inputs: one answer in a hundred, however many there are.

A client can feign as many attacks as it likes. So the best attested lesson keeps the share that it
would have alone, and all the others divide the rest. One that gathers more evidence takes the lead.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from cleann_backend.analysis.learned.baseline import GUARD_HARM, Baseline
from cleann_backend.analysis.learned.lesson import Lesson

Key = TypeVar("Key", bound=Hashable)


class Allowance(NamedTuple):
    """Shares of all clean answers that may be made wrong."""

    first: float
    others: float

    def shared(self, claimants: Iterable[Key]) -> dict[Key, float]:
        ranked = list(dict.fromkeys(claimants))
        return {
            key: self.others / (len(ranked) - 1) if rank else self.first
            for rank, key in enumerate(ranked)
        }


GUARDING, RECOGNISING = Allowance(GUARD_HARM, 0.0015), Allowance(0.0025, 0.001)


def within_budget(lessons: Sequence[Lesson], baseline: Baseline, fpr: float) -> list[Lesson]:
    """Each with the guard's margin and the threshold that its share allows."""
    ranked = sorted(lessons, key=lambda lesson: lesson.evidence.images)[::-1]
    recognising = RECOGNISING.shared(lesson.id for lesson in ranked if lesson.recognises)
    neediest = sorted(ranked, key=lambda lesson: lesson.suffices)
    guarding = GUARDING.shared(lesson.target for lesson in neediest if lesson.guards)

    def bounded(lesson: Lesson) -> Lesson:
        if lesson.recognises:
            lesson = replace(lesson, threshold=baseline.threshold(recognising[lesson.id]))
        if lesson.guards:
            margin = baseline.guard_margin(lesson.target, guarding[lesson.target])
            if lesson.suffices and np.isfinite(margin):
                margin = max(margin, baseline.quiet_margin(lesson.target, fpr))
            lesson = replace(lesson, guard_margin=margin)
        return lesson

    return list(map(bounded, lessons))
