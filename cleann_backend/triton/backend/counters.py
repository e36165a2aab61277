"""Count verdicts and keep evidence, at almost no cost to a request."""

import random
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from cleann_backend.analysis.reasons import MISFIT, REASONS
from cleann_backend.arrays import Array
from cleann_backend.stages import Blueprint, Verdict
from cleann_backend.triton.backend.journal import Answers, JournalWriter
from cleann_backend.triton.backend.metrics import Metrics
from cleann_backend.triton.backend.quarantine import EvidenceWriter
from cleann_backend.triton.contract.labels import class_labels
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.evidence.folder import Answer

Answered = tuple[Array, Answer]

RECENT_INPUTS, LEAST_MISFITS, MISFIT_SHARE = 1000, 12, 0.1


class Counters:
    """The totals of one process."""

    def __init__(self, blueprint: Blueprint, deployment: Deployment, generation: str = "") -> None:
        quarantine, sample = deployment.quarantine, deployment.sample
        self._quarantine = EvidenceWriter.of_quarantine(quarantine) if quarantine else None
        self._sample = EvidenceWriter.of_sample(sample) if sample else None
        journal = deployment.journal
        self._journal = JournalWriter(journal, generation) if journal else None
        self._blueprint, self._deployment, self.generation = blueprint, deployment, generation
        self._lock = threading.Lock()
        self._verdicts: Counter[str] = Counter()
        self._suspects: Counter[int] = Counter()
        self._contradicted: Counter[int] = Counter()
        self._reasons: Counter[str] = Counter()
        self._changed = self._hurried = 0
        self._misfits = self._recent = 0.0

    @property
    def misfit(self) -> bool:
        """Whether many recent inputs were misfits. No answer depends on it."""
        return self._misfits >= max(LEAST_MISFITS, MISFIT_SHARE * self._recent)

    def add(self, clean: int, alarms: Sequence[Answered], changed: int, hurried: bool) -> None:
        with self._lock:
            self._verdicts[Verdict.CLEAN.name] += clean
            self._changed += changed
            self._hurried += hurried * len(alarms)
            fading = (1 - 1 / RECENT_INPUTS) ** (clean + len(alarms))
            self._recent = fading * self._recent + clean + len(alarms)
            self._misfits = fading * self._misfits + sum(a.reason == MISFIT for _, a in alarms)
            for _, answer in alarms:
                self._record(answer)

    def keep(self, answers: Answers, alarms: Mapping[int, Answered]) -> None:
        """`alarms` are the flagged ones among `answers`, by their places."""
        files: dict[int, str | None] = dict.fromkeys(alarms)
        if alarms and self._quarantine:
            files.update(zip(alarms, self._quarantine.add(list(alarms.values())), strict=True))
        if self._journal:
            self._journal.add(answers, files)

    def draw(self, rows: int) -> list[int]:
        """Which of a batch's rows go into the traffic sample."""
        sample = self._deployment.sample
        return [row for row in range(rows) if random.random() < sample.share] if sample else []

    def add_to_sample(self, drawn: Sequence[Answered]) -> None:
        if drawn and self._sample:
            self._sample.add(drawn)

    @property
    def flushes(self) -> list[Callable[[], None]]:
        """Each takes to the disk what waits for one folder."""
        return [each.flush for each in (self._quarantine, self._sample, self._journal) if each]

    def report(self, metrics: Metrics) -> None:
        metrics.report("cleann_expected_alarm_ratio", self._blueprint.summary.expected_fpr)
        metrics.report("cleann_misfit", self.misfit)
        metrics.report("cleann_changed_answers_total", self._changed, mode=self._deployment.mode)
        metrics.report("cleann_hurried_total", self._hurried)
        for verdict in Verdict:
            count = self._verdicts[verdict.name]
            metrics.report("cleann_verdicts_total", count, verdict=verdict.name.lower())
        for name, reason in REASONS.items():
            count = self._reasons[name]
            metrics.report("cleann_reasons_total", count, reason=name, kind=reason.kind)
        if self._quarantine:
            metrics.report("cleann_quarantine_dropped_total", self._quarantine.dropped)
        if self._journal:
            metrics.report("cleann_journal_dropped_total", self._journal.dropped)
        self._report_classes(metrics)

    def _report_classes(self, metrics: Metrics) -> None:
        victim = self._blueprint.victim.spec
        for suspect, count in dict(self._suspects).items():
            labels = class_labels(victim, suspect)
            metrics.report("cleann_contradicted_total", self._contradicted[suspect], **labels)
            metrics.report("cleann_flagged_total", count, **labels)
        for target, count in Counter(
            each.target for each in self._blueprint.known_triggers
        ).items():
            metrics.report("cleann_known_triggers", count, **class_labels(victim, target))

    def _record(self, answer: Answer) -> None:
        changed = answer.shield_label != answer.victim_label
        self._verdicts[answer.verdict] += 1
        self._suspects[answer.victim_label] += 1
        self._reasons[answer.reason] += 1
        # A sticker is first of all odd. That a repair then names another class is what tells.
        if changed or REASONS[answer.reason].kind == "contradiction":
            self._contradicted[answer.victim_label] += 1
