"""The part of a shield that one stage runs.

Triton fetches each model of a cloud repository alone, so each must hold what it needs. Git and
buckets keep no hard links, so none should hold more. Only the aggregator holds the whole shield.
"""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cleann_backend.shield.storage import save_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.disk import link_or_copy

HOLD_THE_WHOLE = ("aggregator", stored.FUSED)
_GIVES_A_SHAPE = "position_weights"
"""Every stage must still know the shapes of all the tensors."""

Part = TypeVar("Part")


def write_share(blueprint: Blueprint, role: str, whole: Path, folder: Path) -> None:
    """`whole` is the shield's own folder, to whose files those that are the same are linked."""
    save_blueprint(_share(blueprint, role), folder)
    for file in folder.glob("*.onnx"):  # They are named by their content.
        if (twin := whole / file.name).exists():
            file.unlink()
            link_or_copy(twin, file)


def _share(blueprint: Blueprint, role: str) -> Blueprint:
    victim, encoder, reads_image = blueprint.victim, blueprint.encoder, role == "dct_analyzer"
    panels = {"dct_analyzer": blueprint.image_panel, "feature_analyzer": blueprint.feature_panel}
    used = {each.name for each in panels[role].detectors} if role in panels else set()
    lessons = (replace(each, pattern=_emptied(each.pattern)) for each in blueprint.known_triggers)
    return replace(
        blueprint,
        victim=replace(
            victim,
            front=victim.front if role == "victim_front" else b"",
            back=victim.back if role == "victim_back" else b"",
        ),
        detectors=tuple(d if d.name in used else _emptied(d) for d in blueprint.detectors),
        encoder=encoder if reads_image or encoder is None else _emptied(encoder),
        second_model=blueprint.second_model if reads_image else None,
        hard_look=None,
        baseline=None,
        known_triggers=tuple(map(_emptied, lessons)),
        barred=(),
        spent=(),
    )


def _emptied(part: Part) -> Part:
    """Without its graph and its matrices."""
    record: Any = part
    changes: dict[str, Any] = {}
    for field in fields(record):
        value = getattr(record, field.name)
        if isinstance(value, bytes):
            changes[field.name] = b""
        elif isinstance(value, np.ndarray) and value.ndim > 1 and field.name != _GIVES_A_SHAPE:
            changes[field.name] = value[..., :0]
    return replace(record, **changes)
