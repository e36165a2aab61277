"""Tells attacks from the false alarms that any record holds, and from drift.

An attack is a run of inputs that the victim gave one class and the shield contradicted, far more
often than is usual for that class. Time is counted in the false alarms that were to be expected,
so that a busy hour does not pass for an attack.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.arrays import Array
from cleann_backend.triton.defend.evidence import RECENT_SECONDS
from cleann_backend.triton.incident.survey import PROVEN, Survey

PAUSE_SECONDS = 3600
"""Runs on one class that lie closer together than this are one attack."""
RISE = 8
"""The test is between a class's usual rate of contradictions, and this many times that."""
LEAST_USUAL, MOST_USUAL, STRETCHES = 0.02, 0.25, 10
"""Contradictions for each false alarm. It is their median over so many parts of the record."""
LEAST_LOG_ODDS = 7
"""Four contradictions in a row pass this, as four are enough for `defend`."""
OTHER_ALARM = 0.5
"""With no journal, each alarm in another class stands for this many expected ones."""
CROWD, STANDING_OUT = 5, 3
"""Among this many runs at once, an attack must be so many times the size of the usual one."""
LEAST_PROVEN = 2
MARGIN_GAPS, LEAST_MARGIN_SECONDS = 5, 1
"""An attack's first and last inputs may have passed unflagged, within a few of its usual gaps."""
_AT_ONCE = 2**16


class Burst(NamedTuple):
    target: int
    first: float
    last: float
    inputs: int
    """Those that were contradicted."""

    @property
    def window(self) -> tuple[float, float]:
        gap = (self.last - self.first) / max(self.inputs - 1, 1)
        margin = min(max(MARGIN_GAPS * gap, LEAST_MARGIN_SECONDS), PAUSE_SECONDS / 2)
        return self.first - margin, self.last + margin

    def overlaps(self, other: "Burst") -> bool:
        return self.first <= other.last and other.first <= self.last


def find_bursts(
    survey: Survey, false_alarm_rate: float, targets: Collection[int]
) -> tuple[list[Burst], list[Burst]]:
    """The attacks, and the runs that look like drift. `targets` are those of learned triggers."""
    alarms, runs, proven = survey.contradicted, list[Burst](), list[Burst]()
    for label in np.unique(alarms.labels).tolist():
        (times := alarms.times[alarms.labels == label]).sort()
        runs += _joined(list(_runs(label, times, _Clock(survey, false_alarm_rate, label))))
    known = alarms.kinds == PROVEN
    if ANY_CLASS in targets:
        of_any = known & ~np.isin(alarms.labels, list(targets))
        proven += _groups(ANY_CLASS, alarms.times[of_any])
        known &= ~of_any
    for label in np.unique(alarms.labels[known]).tolist():
        proven += _groups(label, alarms.times[known & (alarms.labels == label)])
    attacks, drift = list(proven), list[Burst]()
    for run in runs:
        owners = {each.target for each in proven if each.overlaps(run)}
        if run.target in owners:
            attacks.append(run)
        elif ANY_CLASS in owners:
            attacks.append(run._replace(target=ANY_CLASS))
        else:
            (drift if _is_crowded(run, runs) else attacks).append(run)
    return sorted(_joined(attacks), key=lambda each: each.first), drift


class _Clock:
    """How many false alarms, in all classes, were to be expected by each time."""

    def __init__(self, survey: Survey, rate: float, label: int) -> None:
        self._traffic, self._rate = survey.traffic, rate
        self._others = survey.unjournalled.times[survey.unjournalled.labels != label]
        self.total = rate * len(self._traffic) + OTHER_ALARM * len(self._others)

    def __call__(self, times: Array) -> Array:
        inputs, others = (each.searchsorted(times) for each in (self._traffic, self._others))
        return self._rate * inputs + OTHER_ALARM * others


def _runs(label: int, times: Array, clock: _Clock) -> Iterator[Burst]:
    """Page's cumulative sum. It has a ceiling, so that a large attack is not slow to end."""
    parts = np.array_split(times, -(-len(times) // _AT_ONCE))
    cost, gain = (RISE - 1) * _usual_rate(parts, clock), math.log(RISE)
    enough = LEAST_LOG_ODDS + math.log1p(clock.total)  # A long record has more chances.
    odds = best = first = last = 0.0
    count = inputs = 0
    before, was = -math.inf, 0.0
    for part in parts:
        for time, now in zip(part.tolist(), clock(part).tolist(), strict=True):
            odds -= cost * (now - was)
            if odds <= 0 or time - before > RECENT_SECONDS:
                if best >= enough:
                    yield Burst(label, first, last, inputs)
                odds, best, first, count = 0.0, 0.0, time, 0
            odds, count, before, was = min(odds + gain, 2 * enough), count + 1, time, now
            if odds >= best:
                best, last, inputs = odds, time, count
    if best >= enough:
        yield Burst(label, first, last, inputs)


def _usual_rate(parts: Sequence[Array], clock: _Clock) -> float:
    if not clock.total:
        return MOST_USUAL
    counts = sum(np.histogram(clock(part), STRETCHES, (0, clock.total))[0] for part in parts)
    usual = (np.median(counts) + 1) * STRETCHES / clock.total
    return float(np.clip(usual, LEAST_USUAL, MOST_USUAL))


def _groups(target: int, times: Array) -> list[Burst]:
    times.sort()
    groups = np.split(times, np.flatnonzero(np.diff(times) > PAUSE_SECONDS) + 1)
    return [Burst(target, g[0], g[-1], len(g)) for g in groups if len(g) >= LEAST_PROVEN]


def _joined(bursts: Sequence[Burst]) -> list[Burst]:
    joined: list[Burst] = []
    for burst in sorted(bursts):
        before = joined[-1] if joined else None
        if before and before.target == burst.target and burst.first - before.last <= PAUSE_SECONDS:
            count = max if before.overlaps(burst) else sum
            inputs = count([before.inputs, burst.inputs])
            joined[-1] = before._replace(last=max(before.last, burst.last), inputs=inputs)
        else:
            joined.append(burst)
    return joined


def _is_crowded(run: Burst, runs: Sequence[Burst]) -> bool:
    sizes = [each.inputs for each in runs if each.overlaps(run)]
    return len(sizes) >= CROWD and run.inputs < STANDING_OUT * float(np.median(sizes))
