"""Reads how a victim's makers say that images are to be prepared for it."""

import ast
import json
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cleann_backend.errors import InputError
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.victim.reading.processors import (
    PILLOW_FILTERS,
    Steps,
    numbers,
    processor_steps,
    sides,
    stated,
)

PROCESSOR_FILE, WHOLE_PROCESSOR_FILE = "preprocessor_config.json", "processor_config.json"
CONFIG_FILE = "config.json"
TIMM_DEFAULTS: dict[str, Any] = {"crop_pct": 0.875, "interpolation": "bicubic"}
MOST_BYTES = 16 << 20
SPELLINGS = {
    "mean": ("mean", "image_mean"),
    "std": ("std", "image_std"),
    "scale": ("scale", "rescale_factor"),
    "channel_order": ("channel_order",),
}


class Published(NamedTuple):
    preprocess: Preprocess
    """Its `model_fields_set` are those that were stated."""
    source: str


def beside(model: Path) -> Published | None:
    """From Hugging Face's or timm's file, beside the model or above its version's folder."""
    config = config_beside(model)
    for folder in _folders(model):
        # In transformers' own order. Older releases kept other things in the first file.
        whole = read_json(folder / WHOLE_PROCESSOR_FILE)
        if isinstance(whole, dict) and "image_processor" in whole:
            path, settings = folder / WHOLE_PROCESSOR_FILE, whole["image_processor"]
        elif (path := folder / PROCESSOR_FILE).is_file():
            settings = read_json(path)
        else:
            continue
        if not _is_timms_own(settings):
            read = partial(processor_steps, model_type=config.get("model_type"), source=str(path))
            return _read(str(path), read, settings)
        if found := _read(str(path), _of_timm, settings.get("data_config")):
            return found
    for path in (folder / CONFIG_FILE for folder in _folders(model)):
        if found := _read(str(path), _of_timm, read_json(path)):
            return found
    return None


def config_beside(model: Path) -> dict[str, Any]:
    """Hugging Face's or timm's, or an empty one."""
    configs = (read_json(folder / CONFIG_FILE) for folder in _folders(model))
    return next((config for config in configs if isinstance(config, dict)), {})


def inside(metadata: Mapping[str, str], source: str) -> Published | None:
    """From an ONNX file's metadata or a Triton config's parameters, whose values are text."""
    return _read(source, _of_metadata, {key: literal(text) for key, text in metadata.items()})


def _folders(model: Path) -> list[Path]:
    inner = model.parent.name == "onnx" or model.parent.name.isdecimal()
    return [model.parent, model.parent.parent] if inner else [model.parent]


def _is_timms_own(settings: Any) -> bool:
    """As transformers saves the processor of a timm model that it has trained."""
    return isinstance(settings, dict) and "data_config" in settings


def _read(source: str, read: Callable[[Any], Steps], document: Any) -> Published | None:
    try:
        steps = stated(read(document))
        return Published(Preprocess(**steps), source) if steps else None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, ArithmeticError, IndexError):
        raise InputError(
            f"{source} does not give a size, mean and std that can be read. Mend it, or give "
            "them in the configuration."
        ) from None


def read_json(path: Path) -> Any:
    """None if it cannot be read."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return json.loads(file.read(MOST_BYTES))
    except (OSError, ValueError, RecursionError):
        return None


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text) if len(text) < MOST_BYTES // 16 else text
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _of_timm(config: Any) -> Steps:
    """Other libraries have a file of this name too."""
    found = config.get("pretrained_cfg", config) if isinstance(config, dict) else {}
    if not {"mean", "std", "input_size"} <= found.keys():
        return {}
    found = TIMM_DEFAULTS | found if "architecture" in config else found
    crop, mode = tuple(found["input_size"][-2:]), found.get("crop_mode")
    height, width = (int(side / found.get("crop_pct", 1)) for side in crop)
    steps: Steps = {"size": (height, width), "crop": crop}
    if mode == "border":
        steps |= {"proportions": "contain", "pad": [round(255 * v) for v in found["mean"]]}
    elif mode != "squash":
        steps |= {"size": height} if height == width else {"proportions": "cover"}
    if found.get("crop_pct", 1) > 1:
        steps.setdefault("pad", 0)
    if (resample := found.get("interpolation")) in PILLOW_FILTERS.values():
        steps["resample"] = resample
    return steps | {"scale": 1 / 255, "mean": found["mean"], "std": found["std"]}


def _of_metadata(found: Mapping[str, Any]) -> Steps:
    if steps := _of_timm(found):
        return steps
    if "imgsz" in found:  # Ultralytics: the shorter side is resized, and the middle is kept.
        height, width = sides(found["imgsz"]) or (0, 0)
        size = height if height == width else (height, width)
        return {"size": size, "crop": (height, width), "scale": 1 / 255}
    steps = {
        step: next((found[key] for key in keys if key in found), None)
        for step, keys in SPELLINGS.items()
    }
    if steps["mean"] is None and steps["std"] is None:
        return {}  # `scale` alone may mean anything.
    if steps["scale"] is None:
        in_levels = max(*numbers(steps["mean"] or 0), *numbers(steps["std"] or 0)) > 2
        steps["scale"] = 1.0 if in_levels else 1 / 255
    return steps
