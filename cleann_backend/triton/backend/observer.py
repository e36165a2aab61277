"""Count verdicts and keep flagged inputs, at almost no cost to a request."""

import logging
import threading
from collections import Counter
from collections.abc import Collection

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine
from cleann_backend.stages import Blueprint, Stage, Verdict
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.wiring import INPUT
from cleann_backend.triton.backend.metrics import Metrics
from cleann_backend.triton.backend.quarantine import QuarantineWriter
from cleann_backend.triton.contract.probe import probe
from cleann_backend.triton.contract.stored import Manifest

_FLUSH_SECONDS = 0.5

_log = logging.getLogger(__name__)


class Tally:
    """The totals of one process. Only the thread that answers requests writes them."""

    def __init__(self, blueprint: Blueprint, manifest: Manifest) -> None:
        settings = manifest.deployment.quarantine
        self._quarantine = QuarantineWriter(settings) if settings else None
        self._probe = probe(blueprint.victim.spec.input)[0]
        self._expected = blueprint.summary.expected_fpr
        self._verdicts = [0] * len(Verdict)
        self._suspects: Counter[int] = Counter()

    def watch(self, aggregator: Aggregator) -> Stage:
        """The aggregator, counted. No repair passes through it, so none is."""

        def watched(inputs: Arrays) -> Arrays:
            results, outcomes = aggregator.decide(inputs)
            images = inputs[INPUT]
            self._verdicts[Verdict.CLEAN] += len(images) - len(outcomes)
            for row, outcome in outcomes.items():
                if not np.array_equal(images[row], self._probe):
                    self._record(images[row], outcome.verdict, outcome.suspect)
            return results

        return watched

    def _record(self, image: Array, verdict: Verdict, suspect: int) -> None:
        self._verdicts[verdict] += 1
        self._suspects[suspect] += 1
        if self._quarantine:
            self._quarantine.add(image)

    def flush(self) -> None:
        if self._quarantine:
            self._quarantine.flush()

    def report(self, metrics: Metrics) -> None:
        metrics.report("cleann_expected_alarm_ratio", self._expected)
        for verdict in Verdict:
            count = self._verdicts[verdict]
            metrics.report("cleann_verdicts_total", count, verdict=verdict.name.lower())
        for suspect, count in dict(self._suspects).items():
            metrics.report("cleann_flagged_total", count, suspect=str(suspect))
        if self._quarantine:
            metrics.report("cleann_quarantine_dropped_total", self._quarantine.dropped)


class Reporter:
    """A thread that carries the totals to the disk and to Triton."""

    def __init__(
        self, manifest: Manifest, tally: Tally | None, engines: Collection[Engine]
    ) -> None:
        self._metrics = Metrics(manifest.name) if manifest.deployment.metrics else None
        self._tally, self._engines = tally, engines
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        if self._tally:
            self._tally.flush()
        if self._metrics:
            self._metrics.close()

    def _run(self) -> None:
        while not self._closing.wait(_FLUSH_SECONDS):
            if self._tally:
                self._tally.flush()
            try:
                self._report()
            except Exception as error:  # As when Triton itself runs without metrics.
                _log.warning("Metrics are off from here on: %s", error)
                self._metrics = None

    def _report(self) -> None:
        if self._metrics and self._tally:
            self._tally.report(self._metrics)
        if self._metrics and self._engines:
            fallbacks = sum(engine.fallbacks for engine in self._engines)
            self._metrics.report("cleann_engine_fallbacks_total", fallbacks)
