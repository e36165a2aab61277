"""How a metric names a class."""

from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.victim.spec import VictimSpec

_LONGEST_NAME = 100


def class_labels(victim: VictimSpec, number: int) -> dict[str, str]:
    """Names are the supplier's text: they may repeat, and may hold anything."""
    name = victim.class_names[number] if victim.class_names else str(number)
    name = "any" if number == ANY_CLASS else name
    shown = "".join(filter(str.isprintable, name[:_LONGEST_NAME]))
    return {"suspect": str(number), "class_name": shown}
