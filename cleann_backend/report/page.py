"""A scan as one HTML page."""

from collections.abc import Iterator, Mapping, Sequence

from cleann_backend.report.findings import Findings, Flagged
from cleann_backend.report.markup import document, image, panels, record, text
from cleann_backend.report.panels import VERDICT_COLOURS
from cleann_backend.report.plots import histogram
from cleann_backend.report.results import Result, advice, class_title
from cleann_backend.report.text import counted, percent
from cleann_backend.stages import Verdict

_MOST_UNREADABLE, _MOST_CLASSES = 100, 5


def render(
    findings: Findings,
    target: str,
    unreadable: Sequence[str],
    class_names: Sequence[str] = (),
    identity: Mapping[str, str | None] | None = None,
) -> bytes:
    return document(
        "CleaNN scan",
        f'<p class="note">{counted(len(findings.scores), "image")} through {text(target)}</p>',
        record(identity or {}),
        _counts(findings),
        image(histogram(findings.scores, findings.verdicts), "Histogram of scores", "histogram"),
        _unreadable(unreadable),
        _reasons(findings),
        _flagged(findings, class_names),
        style="".join(f".{v.name} {{ color: {colour}; }}" for v, colour in VERDICT_COLOURS.items()),
    )


def _counts(findings: Findings) -> str:
    chosen = {verdict.name: findings.verdicts == verdict for verdict in Verdict}
    cells = (
        f'<div><b class="{name}">{rows.sum():,}</b>{name}, {percent(rows.mean())}</div>'
        for name, rows in chosen.items()
    )
    return f'<div class="counts">{"".join(cells)}</div>'


def _unreadable(lines: Sequence[str]) -> str:
    items = [text(line) for line in lines[:_MOST_UNREADABLE]]
    items += [f"and {len(lines) - len(items):,} more"] * (len(lines) > len(items))
    return f"<h2>Not scanned</h2><ul><li>{'<li>'.join(items)}</ul>" if items else ""


def _reasons(findings: Findings) -> str:
    known = bool(findings.suspects)  # A server does not say what the victim alone answered.
    rows = [
        f"<tr><th>{text(reason)}<td>{count:,}"
        + f"<td>{findings.changed[reason]:,}" * known
        + f"<td>{text(advice(reason))}"
        for reason, count in findings.reasons.most_common()
    ]
    heading = f"<tr><th>Reason<th>Images{'<th>Answers changed' * known}<th>What it means"
    return f"<h2>Why they were flagged</h2><table>{heading}{''.join(rows)}</table>" if rows else ""


def _flagged(findings: Findings, class_names: Sequence[str]) -> str:
    worst, total = findings.worst, int((findings.verdicts != Verdict.CLEAN).sum())
    if not worst:
        return "<h2>No image was flagged</h2>"
    shown = f"The {len(worst)} most suspicious of " if len(worst) < total else ""
    if findings.suspects:
        commonest = findings.suspects.most_common(_MOST_CLASSES)
        classes = ", ".join(
            f"{count:,} in class {_class(label, class_names)}" for label, count in commonest
        )
        note = (
            f"The victim alone puts {classes}. One class far ahead suggests an attack on it. "
            "In a heat map, a patch turns orange at its threshold, and yellow far past it."
        )
    else:
        note = "A server sends no heat maps or repairs. Scan with the shield's folder to see them."
    heading = f'<h2>{shown}{counted(total, "flagged image")}</h2><p class="note">{note}</p>'
    return "\n".join([heading, *(_article(flagged, class_names) for flagged in worst)])


def _article(flagged: Flagged, class_names: Sequence[str]) -> str:
    result, verdict = flagged.result, flagged.result.verdict.name
    lines = [
        f"<code>{text(result.name)}</code>",
        f'<b class="{verdict}">{verdict}</b>, score {result.score:.3g}',
        *_story(result, class_names),
    ]
    return f"<article>{panels(flagged.pictures)}<p>{'<br>'.join(lines)}</p></article>"


def _story(result: Result, class_names: Sequence[str]) -> Iterator[str]:
    label = _class(result.label, class_names)
    if result.suspect is None:
        yield f"Answer: {label}"
    elif result.changed:
        yield f"Answer <b>changed</b> from {_class(result.suspect, class_names)} to {label}"
    else:
        yield f"Answer <b>kept</b>: {label}"
    if result.witness is not None:
        yield f"The witness says {_class(result.witness, class_names)}"
    if result.reason:
        reason, words = text(result.reason), text(advice(result.reason))
        yield f'<span class="note"><b>{reason}</b>: {words}</span>'


def _class(label: int, class_names: Sequence[str]) -> str:
    return text(class_title(label, class_names))
