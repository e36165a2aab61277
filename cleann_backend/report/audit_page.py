"""An audit as one page to sign."""

from collections.abc import Mapping

from cleann_backend.audit import Audit, Finding
from cleann_backend.report import markup
from cleann_backend.report.text import counted

MOST_NODES = 20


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
    more, last = len(finding.nodes) - MOST_NODES, list(finding.nodes[-MOST_NODES:])
    return [f"{more:,} earlier nodes, which --json lists", *last] if more > 0 else last


def render(audit: Audit, identity: Mapping[str, str | None]) -> bytes:
    return markup.page(
        "audit", identity, audit=audit, conclusion=conclusion(audit), shown_nodes=shown_nodes
    )
