"""A scan as one HTML page that needs no other file and runs no script."""

import html
from base64 import b64encode
from collections.abc import Iterator, Sequence
from importlib.resources import files

from cleann_backend.report.findings import Findings, Flagged
from cleann_backend.report.panels import VERDICT_COLOURS
from cleann_backend.report.plots import histogram
from cleann_backend.report.results import Result, advice, class_title
from cleann_backend.report.text import counted, percent, printable
from cleann_backend.stages import Verdict

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_MOST_UNREADABLE, _MOST_CLASSES = 100, 5


def render(
    findings: Findings, target: str, unreadable: Sequence[str], class_names: Sequence[str] = ()
) -> bytes:
    style = files(__package__).joinpath("page.css").read_text()
    style += "".join(f".{v.name} {{ color: {colour}; }}" for v, colour in VERDICT_COLOURS.items())
    return f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>CleaNN scan</title>
<style>{style}</style>
<h1>CleaNN scan</h1>
<p class="note">{counted(len(findings.scores), "image")} through {_text(target)}</p>
{_counts(findings)}
{_image(histogram(findings.scores, findings.verdicts), "Histogram of scores", "histogram")}
{_unreadable(unreadable)}
{_reasons(findings)}
{_flagged(findings, class_names)}
</html>
""".encode()


def _counts(findings: Findings) -> str:
    chosen = {verdict.name: findings.verdicts == verdict for verdict in Verdict}
    cells = (
        f'<div><b class="{name}">{rows.sum():,}</b>{name}, {percent(rows.mean())}</div>'
        for name, rows in chosen.items()
    )
    return f'<div class="counts">{"".join(cells)}</div>'


def _unreadable(lines: Sequence[str]) -> str:
    items = [_text(line) for line in lines[:_MOST_UNREADABLE]]
    items += [f"and {len(lines) - len(items):,} more"] * (len(lines) > len(items))
    return f"<h2>Not scanned</h2><ul><li>{'<li>'.join(items)}</ul>" if items else ""


def _reasons(findings: Findings) -> str:
    known = bool(findings.suspects)  # A server does not say what the victim alone answered.
    rows = [
        f"<tr><th>{_text(reason)}<td>{count:,}"
        + f"<td>{findings.changed[reason]:,}" * known
        + f"<td>{_text(advice(reason))}"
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
    figures = "".join(
        f"<figure>{_image(png, title, 'panel')}<figcaption>{title}</figcaption></figure>"
        for title, png in flagged.pictures.items()
    )
    result, verdict = flagged.result, flagged.result.verdict.name
    lines = [
        f"<code>{_text(result.name)}</code>",
        f'<b class="{verdict}">{verdict}</b>, score {result.score:.3g}',
        *_story(result, class_names),
    ]
    return f'<article><div class="panels">{figures}</div><p>{"<br>".join(lines)}</p></article>'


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
        reason, words = _text(result.reason), _text(advice(result.reason))
        yield f'<span class="note"><b>{reason}</b>: {words}</span>'


def _class(label: int, class_names: Sequence[str]) -> str:
    return _text(class_title(label, class_names))


def _image(png: bytes | None, title: str, kind: str) -> str:
    if png is None:
        return '<div class="none">none</div>'
    return (
        f'<img class="{kind}" alt="{title}" src="data:image/png;base64,{b64encode(png).decode()}">'
    )


def _text(untrusted: str) -> str:
    return html.escape(printable(untrusted))
