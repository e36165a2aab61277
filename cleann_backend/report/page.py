"""A scan as one HTML page."""

from collections.abc import Mapping, Sequence
from functools import partial

from cleann_backend.report import markup
from cleann_backend.report.findings import Findings
from cleann_backend.report.panels import VERDICT_COLOURS
from cleann_backend.report.plots import histogram
from cleann_backend.report.results import advice, class_title
from cleann_backend.stages import Verdict


def render(
    findings: Findings,
    target: str,
    unreadable: Sequence[str],
    class_names: Sequence[str] = (),
    identity: Mapping[str, str | None] | None = None,
) -> bytes:
    verdicts = findings.verdicts
    return markup.page(
        "scan",
        identity or {},
        findings=findings,
        target=target,
        unreadable=unreadable,
        images=len(verdicts),
        counts={verdict.name: int((verdicts == verdict).sum()) for verdict in Verdict},
        histogram=histogram(findings.scores, verdicts),
        colours=VERDICT_COLOURS,
        advice=advice,
        title=partial(class_title, class_names=class_names),
    )
