"""Check, split and run an untrusted ONNX classifier."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cleann_backend.victim.spec import Victim, VictimOptions, VictimSpec

if TYPE_CHECKING:
    from cleann_backend.victim.cutting.cuts import CutPoint, cut_points
    from cleann_backend.victim.cutting.splitting import split
    from cleann_backend.victim.encoder import Encoder, load_encoder
    from cleann_backend.victim.load import VictimGraph, load_victim
    from cleann_backend.victim.safety.halves import check_half
    from cleann_backend.victim.safety.rows import Crossing, find_crossings, rows_may_mix
    from cleann_backend.victim.session import Session

__all__ = [
    "Crossing",
    "CutPoint",
    "Encoder",
    "Session",
    "Victim",
    "VictimGraph",
    "VictimOptions",
    "VictimSpec",
    "check_half",
    "cut_points",
    "find_crossings",
    "load_encoder",
    "load_victim",
    "rows_may_mix",
    "split",
]

_MODULE_OF = {
    "Crossing": "safety.rows",
    "CutPoint": "cutting.cuts",
    "Encoder": "encoder",
    "Session": "session",
    "VictimGraph": "load",
    "check_half": "safety.halves",
    "cut_points": "cutting.cuts",
    "find_crossings": "safety.rows",
    "load_encoder": "encoder",
    "load_victim": "load",
    "rows_may_mix": "safety.rows",
    "split": "cutting.splitting",
}


def __getattr__(name: str) -> Any:
    """Each stage is a process of its own, and most have no use for onnx or ONNX Runtime."""
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
