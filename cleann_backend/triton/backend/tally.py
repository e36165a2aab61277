"""Count verdicts and keep flagged inputs, at almost no cost to a request."""

import threading
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cleann_backend.analysis.reasons import REASONS
from cleann_backend.arrays import Array
from cleann_backend.stages import Blueprint, Verdict
from cleann_backend.triton.backend.metrics import Metrics
from cleann_backend.triton.backend.quarantine import QuarantineWriter
from cleann_backend.triton.deployment import Deployment


class Alarm(NamedTuple):
    image: Array
    verdict: Verdict
    suspect: int
    reason: str
    changed: bool
    """The shield's label is not the victim's, whether or not it was served."""


class Tally:
    """The totals of one process."""

    def __init__(self, blueprint: Blueprint, deployment: Deployment) -> None:
        settings = deployment.quarantine
        self._quarantine = QuarantineWriter(settings) if settings else None
        self._expected, self._mode = blueprint.summary.expected_fpr, deployment.mode
        self._lock = threading.Lock()
        self._verdicts = [0] * len(Verdict)
        self._suspects: Counter[int] = Counter()
        self._contradicted: Counter[int] = Counter()
        self._reasons: Counter[str] = Counter()
        self._changed = self._hurried = 0

    def add(self, clean: int, alarms: Sequence[Alarm], changed: int, hurried: bool) -> None:
        with self._lock:
            self._verdicts[Verdict.CLEAN] += clean
            self._changed += changed
            self._hurried += hurried * len(alarms)
            for alarm in alarms:
                self._record(alarm)

    def flush(self) -> None:
        if self._quarantine:
            self._quarantine.flush()

    def report(self, metrics: Metrics) -> None:
        metrics.report("cleann_expected_alarm_ratio", self._expected)
        metrics.report("cleann_changed_answers_total", self._changed, mode=self._mode)
        metrics.report("cleann_hurried_total", self._hurried)
        for verdict in Verdict:
            count = self._verdicts[verdict]
            metrics.report("cleann_verdicts_total", count, verdict=verdict.name.lower())
        for name, reason in REASONS.items():
            count = self._reasons[name]
            metrics.report("cleann_reasons_total", count, reason=name, kind=reason.kind)
        for suspect, count in dict(self._suspects).items():
            contradicted = self._contradicted[suspect]
            metrics.report("cleann_contradicted_total", contradicted, suspect=str(suspect))
            metrics.report("cleann_flagged_total", count, suspect=str(suspect))
        if self._quarantine:
            metrics.report("cleann_quarantine_dropped_total", self._quarantine.dropped)

    def _record(self, alarm: Alarm) -> None:
        self._verdicts[alarm.verdict] += 1
        self._suspects[alarm.suspect] += 1
        self._reasons[alarm.reason] += 1
        # A sticker is first of all odd. That a repair then names another class is what tells.
        if alarm.changed or REASONS[alarm.reason].kind == "contradiction":
            self._contradicted[alarm.suspect] += 1
        if self._quarantine:
            self._quarantine.add(alarm.image, alarm.reason)
