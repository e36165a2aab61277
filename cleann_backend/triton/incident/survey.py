"""The first reading of the records, which keeps a few bytes of each input."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.analysis.reasons import REASONS
from cleann_backend.arrays import Array
from cleann_backend.triton.evidence.journal import Line
from cleann_backend.triton.incident.records import Records

ODD, CONTRADICTED, PROVEN = range(3)
"""What an alarm is. A proven one taught a trigger, or plainly carries one that was known."""
_CONTRADICTIONS = {name for name, reason in REASONS.items() if reason.kind == "contradiction"}


def is_contradicted(line: Line) -> bool:
    return line.shield_label != line.victim_label or line.reason in _CONTRADICTIONS


@dataclass(frozen=True)
class Alarms:
    times: Array
    labels: Array
    """The victim's."""
    kinds: Array

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(self.times[rows], self.labels[rows], self.kinds[rows])


@dataclass(frozen=True)
class Survey:
    traffic: Array
    """The time of each input in the journal, in order."""
    contradicted: Alarms
    """In no order."""
    unjournalled: Alarms
    """All that only the quarantine holds, in order."""
    flagged: int

    @classmethod
    def of(cls, records: Records, lessons: Sequence[Lesson]) -> Self:
        kind_of, flagged = _Kinds(records, lessons), 0
        traffic, times, labels, kinds = array("d"), array("d"), array("i"), array("b")
        unjournalled = _alarms([], kind_of)
        for page in records.pages():
            alarms = _alarms([line for line in page.lines if line.reason], kind_of)
            flagged += len(alarms.times)
            if page.journalled:
                traffic.frombytes(page.times.tobytes())
            else:
                unjournalled = alarms[alarms.times.argsort()]
            telling = alarms[alarms.kinds != ODD]
            times.frombytes(telling.times.tobytes())
            labels.frombytes(telling.labels.tobytes())
            kinds.frombytes(telling.kinds.tobytes())
        (in_order := np.asarray(traffic)).sort()
        return cls(
            in_order, Alarms(*map(np.asarray, (times, labels, kinds))), unjournalled, flagged
        )


class _Kinds:
    def __init__(self, records: Records, lessons: Sequence[Lesson]) -> None:
        seen = {digest for lesson in lessons for digest in lesson.seen.tolist()}
        self._taught = {file.name for file, a in records.flagged.items() if a.digest in seen}
        # A clean input just passes a trigger's threshold now and then.
        self._plain: dict[int, float] = {}
        for lesson in lessons:
            score = (1 + lesson.evidence.usual_score) / 2
            self._plain[lesson.target] = min(score, self._plain.get(lesson.target, score))

    def __call__(self, line: Line) -> int:
        if line.file in self._taught:
            return PROVEN
        if line.reason in TRIGGER_SCORES:
            plain = self._plain.get(line.victim_label, self._plain.get(ANY_CLASS, 1))
            if line.score is None or line.score > plain:
                return PROVEN
        return CONTRADICTED if is_contradicted(line) else ODD


def _alarms(lines: Sequence[Line], kind_of: _Kinds) -> Alarms:
    return Alarms(
        np.array([line.time.timestamp() for line in lines], np.float64),
        np.array([line.victim_label for line in lines], np.intc),
        np.array(list(map(kind_of, lines)), np.int8),
    )
