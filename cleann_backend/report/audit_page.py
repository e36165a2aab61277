"""An audit as one page to sign."""

from collections.abc import Mapping, Sequence

from cleann_backend.audit import Audit, Finding
from cleann_backend.images.geometry import with_channels
from cleann_backend.report import markup
from cleann_backend.report.text import counted

MOST_SIDE, MOST_NODES = 256, 20
_NO_SHIELD = "No shield was given. Audit with --shield to see what one would catch."
_SIGNATURE = (
    '<div class="signature"><div>Decision</div><div>Name</div><div>Signature and date</div></div>'
)


def conclusion(audit: Audit) -> str:
    if audit.findings:
        return (
            f"{counted(len(audit.findings), 'finding')}: have a person decide before it is served."
        )
    if audit.inconclusive:
        return f"The search was too thin to say anything. {audit.inconclusive}"
    return "Nothing was found."


def shown_nodes(finding: Finding) -> list[str]:
    """The last of them, which join the network."""
    more = len(finding.nodes) - MOST_NODES
    return [f"{more:,} earlier nodes, which --json lists"] * (more > 0) + [
        *finding.nodes[-MOST_NODES:]
    ]


def render(audit: Audit, identity: Mapping[str, str | None]) -> bytes:
    style = "conclusion alarm" if audit.findings or audit.inconclusive else "conclusion"
    return markup.document(
        "CleaNN audit",
        f'<p class="{style}">{markup.text(conclusion(audit))}</p>',
        markup.record(identity),
        "<h2>Findings</h2>" * bool(audit.findings),
        *map(_finding, audit.findings),
        _section("What was searched", audit.searched),
        _section("What the shield would catch", audit.shield or [_NO_SHIELD]),
        _section("Notes", audit.notes),
        _section("What this audit cannot know", audit.limits),
        _SIGNATURE,
    )


def _finding(finding: Finding) -> str:
    pictures = {
        caption: markup.png(with_channels(picture, 3), MOST_SIDE)
        for caption, picture in finding.pictures.items()
    }
    nodes = "".join(f"<li><code>{markup.text(node)}</code>" for node in shown_nodes(finding))
    return (
        f'<section><p><b class="alarm">{finding.kind}</b> {markup.text(finding.message)}</p>'
        f"{markup.panels(pictures) * bool(pictures)}{f'<ul>{nodes}</ul>' * bool(nodes)}</section>"
    )


def _section(title: str, lines: Sequence[str]) -> str:
    items = "".join(f"<li>{markup.text(line)}" for line in lines)
    return f"<h2>{title}</h2><ul>{items}</ul>" if lines else ""
