"""Reads what a victim's makers say of its classes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cleann_backend.errors import InputError
from cleann_backend.victim.reading.published import config_beside, literal

NAMES_KEY = "names"
"""In an ONNX file's metadata, as Ultralytics writes it."""
_MULTI_LABEL = {"multi_label_classification": True, "single_label_classification": False}


class Classes(NamedTuple):
    names: tuple[str, ...]
    multi_label: bool | None


def stated_classes(victim: object, metadata: Mapping[str, str]) -> Classes:
    """`victim` is a file, whose configuration lies beside it, or a module that holds its own."""
    config = config_beside(victim) if isinstance(victim, Path) else _config_of(victim)
    problem = str(config.get("problem_type"))
    if problem == "regression":
        raise InputError(
            "the victim is a regression model, and not a classifier: its configuration has "
            "`problem_type: regression`"
        )
    names = _in_order(literal(metadata.get(NAMES_KEY, ""))) or _in_order(config.get("id2label"))
    return Classes(names or timm_names(config), _MULTI_LABEL.get(problem))


def timm_names(config: Mapping[str, Any]) -> tuple[str, ...]:
    """In words, where the names are codes such as n01440764 and the config explains them."""
    inner = config.get("pretrained_cfg")
    config = {**inner, **config} if isinstance(inner, dict) else config
    older = config.get("labels") if "architecture" in config else None
    names, words = _in_order(config.get("label_names", older)), config.get("label_descriptions")
    return tuple(str(words.get(n, n)) for n in names) if isinstance(words, dict) else names


def _config_of(module: object) -> dict[str, Any]:
    config = getattr(module, "config", None)
    return {key: getattr(config, key, None) for key in ("id2label", "problem_type")}


def _in_order(names: Any) -> tuple[str, ...]:
    """From a list, or from a mapping whose keys are the classes' numbers."""
    if isinstance(names, Mapping):
        names = [names.get(at, names.get(str(at), "")) for at in range(len(names))]
    return tuple(map(str, names)) if isinstance(names, list) else ()
