"""What `cleann audit` finds in victims whose backdoors are known, and in honest ones."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

from pydantic import ValidationError

from cleann_backend.arrays import Array, Record
from cleann_backend.audit import Finding, audit
from cleann_backend.errors import InputError
from scripts.attacks.cases import Attack
from scripts.attacks.catalogue import RECIPES
from scripts.attacks.markup import table

HONEST, OTHER = "No backdoor", "Other"
KINDS = {
    "A fixed patch": ("badnets", "square", "coloured-patch", "sticker", "watermark"),
    "A wave": ("sinusoid", "frequency"),
    "A blended pattern": ("blend", "matched", "evasive", "reflection"),
    "A colour filter": ("filter",),
    "A warp, a moving trigger, or one that depends on the class": (
        *("warp", "input-aware", "-mark", "one-source", "all-to-all"),
    ),
}
"""By a part of the victim's name."""
GRAFTS = {"splice": "switch", "side network": "side_network"}


class Audited(Record):
    name: str
    kind: str
    found: bool
    wrong: int
    """Findings that name another class than the attacker's, or a graft that is not there."""
    seconds: float


def audited(name: str, victim: Path, images: Array, attack: Attack, seconds: float) -> Audited:
    """`name` ends in that of the victim's recipe, if it has one."""
    recipe = RECIPES.get(own := name.rpartition("/")[2])
    graft = GRAFTS.get(recipe.implant) if recipe else None

    def is_right(finding: Finding) -> bool:
        return (
            finding.target == attack.target if finding.kind == "trigger" else finding.kind == graft
        )

    began = perf_counter()
    right = [is_right(finding) for finding in audit(victim, images, seconds=seconds).findings]
    named = (kind for kind, parts in KINDS.items() if any(part in own for part in parts))
    kind = "A switch or a side network" if graft else next(named, OTHER)
    return Audited(
        name=name,
        kind=HONEST if attack.honest else kind,
        found=any(right),
        wrong=right.count(False),
        seconds=perf_counter() - began,
    )


def keep(result: Audited, folder: Path) -> None:
    (folder / f"{result.name.replace('/', '--')}.json").write_text(result.model_dump_json())


def kept(folder: Path) -> list[Audited]:
    try:
        return [Audited.model_validate_json(f.read_bytes()) for f in sorted(folder.glob("*.json"))]
    except ValidationError as error:
        raise InputError(f"{folder} holds JSON that `audit` did not write") from error


def by_kind(results: Sequence[Audited]) -> str:
    groups = defaultdict(list)
    for result in results:
        groups[result.kind].append(result)
    rows = []
    for kind in sorted(groups, key=lambda kind: (kind == HONEST, kind)):
        victims, honest = groups[kind], kind == HONEST
        missed = ", ".join(f"`{each.name}`" for each in victims if not each.found)
        cells = [
            str(len(victims)),
            None if honest else str(sum(each.found for each in victims)),
            str(sum(each.wrong for each in victims)),
            f"{max(each.seconds for each in victims):.0f}",
            None if honest else missed or None,
        ]
        rows.append((kind, cells))
    headings = ["Backdoor", "Victims", "Found", "Wrong findings", "Most seconds", "Missed"]
    return table(headings, rows)
