"""Threads that carry a process's totals to the disk and to Triton."""

import logging
import threading
from collections.abc import Callable, Collection

from cleann_backend.engines import Engine
from cleann_backend.triton.backend.counters import Counters
from cleann_backend.triton.backend.metrics import Metrics
from cleann_backend.triton.backend.queues import Admission, RequestQueue
from cleann_backend.triton.contract.stored import Manifest

_FLUSH_SECONDS = 0.5

_log = logging.getLogger(__name__)


class Reporter:
    def __init__(
        self,
        manifest: Manifest,
        counters: Counters | None,
        bound: Admission | RequestQueue | None,
        engines: Collection[Engine],
        generation: str = "",
    ) -> None:
        self._metrics = Metrics(manifest.name, generation) if manifest.deployment.metrics else None
        self._counters, self._bound, self._engines = counters, bound, engines
        self._closing = threading.Event()
        self._flushes = counters.flushes if counters else []
        # One each, so that a stuck disk stops neither another folder nor the count of its losses.
        self._threads = [
            threading.Thread(target=self._repeat, args=[task], daemon=True)
            for task in (self._try_to_report, *self._flushes)
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
        for flush in self._flushes:
            flush()
        if self._metrics:
            self._metrics.close()

    def _repeat(self, task: Callable[[], None]) -> None:
        while not self._closing.wait(_FLUSH_SECONDS):
            task()

    def _try_to_report(self) -> None:
        try:
            if self._metrics:
                self._report(self._metrics)
        except Exception as error:  # As when Triton itself runs without metrics.
            _log.warning("Metrics are off from here on: %s", error)
            self._metrics = None

    def _report(self, metrics: Metrics) -> None:
        if self._counters:
            self._counters.report(metrics)
        if self._bound:
            metrics.report("cleann_refused_total", self._bound.refused)
        if self._engines:
            fallbacks = sum(engine.fallbacks for engine in self._engines)
            metrics.report("cleann_engine_fallbacks_total", fallbacks)
