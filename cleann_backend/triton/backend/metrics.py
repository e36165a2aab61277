"""Prometheus metrics on Triton's own endpoint."""

import os
from typing import Any

import triton_python_backend_utils as triton

_COUNTER, _GAUGE = triton.MetricFamily.COUNTER, triton.MetricFamily.GAUGE
_FAMILIES = {
    "cleann_verdicts_total": (_COUNTER, "Inputs answered, by verdict"),
    "cleann_flagged_total": (_COUNTER, "Flagged inputs, by the class that the bare victim gave"),
    "cleann_contradicted_total": (_COUNTER, "Flagged inputs whose class was contradicted"),
    "cleann_reasons_total": (_COUNTER, "Flagged inputs, by the score that raised the alarm"),
    "cleann_changed_answers_total": (_COUNTER, "Labels that were changed, or would have been"),
    "cleann_hurried_total": (_COUNTER, "Flagged inputs that got no repairs, under a flood"),
    "cleann_refused_total": (_COUNTER, "Requests that the shield had no room for"),
    "cleann_expected_alarm_ratio": (_GAUGE, "Share of clean inputs expected to be flagged"),
    "cleann_misfit": (_GAUGE, "1 while a tenth of traffic is scaled otherwise than the fit"),
    "cleann_known_triggers": (_GAUGE, "Triggers that the shield has learned, by their class"),
    "cleann_engine_fallbacks_total": (_COUNTER, "Calls that the CPU answered for a lost engine"),
    "cleann_quarantine_dropped_total": (_COUNTER, "Flagged inputs that were not written to disk"),
    "cleann_journal_dropped_total": (_COUNTER, "Inputs that got no line in the journal"),
}


class Metrics:
    """Each update is a round trip to the server's process, so none belongs on a request's path."""

    def __init__(self, shield: str, generation: str) -> None:
        # Triton frees a series when any process that holds it lets go, and the next update from
        # another crashes the server. With the process among the labels, none is ever shared.
        self._labels = {"shield": shield, "generation": generation, "process": str(os.getpid())}
        self._families: dict[str, Any] = {}
        self._series: dict[tuple[str, ...], tuple[Any, float]] = {}

    def report(self, name: str, value: float, **labels: str) -> None:
        """Bring a series to `value`, which for a counter is its total so far."""
        key = (name, *labels.values())
        series, reported = self._series.get(key) or (self._create(name, labels), 0)
        if value != reported:
            series.increment(value - reported)
        self._series[key] = (series, value)

    def close(self) -> None:
        """Series first: Triton refuses to delete a family that still has one."""
        self._series.clear()
        self._families.clear()

    def _create(self, name: str, labels: dict[str, str]) -> Any:
        if name not in self._families:
            kind, description = _FAMILIES[name]
            self._families[name] = triton.MetricFamily(name, description, kind)
        return self._families[name].Metric(self._labels | labels)
