"""Check, split and run an untrusted ONNX classifier."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cleann_backend.victim.spec import Victim, VictimOptions, VictimSpec

if TYPE_CHECKING:
    from cleann_backend.victim.cuts import CutPoint, cut_points
    from cleann_backend.victim.encoder import Encoder, load_encoder
    from cleann_backend.victim.halves import check_half
    from cleann_backend.victim.load import VictimGraph, load_victim
    from cleann_backend.victim.rows import Crossing, find_crossings, rows_may_mix
    from cleann_backend.victim.session import Session
    from cleann_backend.victim.splitting import split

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
    "Crossing": "rows",
    "CutPoint": "cuts",
    "Encoder": "encoder",
    "Session": "session",
    "VictimGraph": "load",
    "check_half": "halves",
    "cut_points": "cuts",
    "find_crossings": "rows",
    "load_encoder": "encoder",
    "load_victim": "load",
    "rows_may_mix": "rows",
    "split": "splitting",
}


def __getattr__(name: str) -> Any:
    """Each stage is a process of its own, and most have no use for onnx or ONNX Runtime."""
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
