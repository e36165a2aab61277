"""The wires that cross a model's edge, and what Triton calls them."""

from collections.abc import Iterable, Sequence

from cleann_backend.stages.wiring import INPUT, OUTPUT, RESULTS, Step
from cleann_backend.victim.spec import VictimSpec


def wires_read(steps: Iterable[Step]) -> list[str]:
    return list(dict.fromkeys(wire for step in steps for wire in step.inputs.values()))


def wires_given(steps: Sequence[Step]) -> list[str]:
    """Those that `steps` read and do not make themselves."""
    made = {wire for step in steps for wire in step.outputs}
    return [wire for wire in wires_read(steps) if wire not in made]


def public_names(victim: VictimSpec) -> dict[str, str]:
    """From each wire that clients see to the name that they know it by."""
    return {wire: wire for wire in RESULTS} | {INPUT: victim.input.name, OUTPUT: victim.output.name}
