"""Reads how a victim's makers say that images are to be prepared for it."""

import ast
import json
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cleann_backend.errors import InputError
from cleann_backend.images.preprocess import Preprocess

PROCESSOR_FILE, CONFIG_FILE = "preprocessor_config.json", "config.json"
MOST_BYTES = 16 << 20
PILLOW_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}
UNCROPPED_FROM = 384
"""A ConvNeXt processor ignores its `crop_pct` from this size up."""
SPELLINGS = {
    "mean": ("mean", "image_mean"),
    "std": ("std", "image_std"),
    "scale": ("scale", "rescale_factor"),
    "channel_order": ("channel_order",),
}

Steps = dict[str, Any]
"""Fields of `Preprocess`."""


class Published(NamedTuple):
    preprocess: Preprocess
    """Its `model_fields_set` are those that were stated."""
    source: str


def beside(model: Path) -> Published | None:
    """From Hugging Face's or timm's file, beside the model or above its version's folder."""
    for name, read in (PROCESSOR_FILE, _of_processor), (CONFIG_FILE, _of_timm):
        for path in filter(Path.is_file, _places(model, name)):
            if found := _read(str(path), read, read_json(path)):
                return found
    return None


def inside(metadata: Mapping[str, str], source: str) -> Published | None:
    """From an ONNX file's metadata or a Triton config's parameters, whose values are text."""
    return _read(source, _of_metadata, {key: _literal(text) for key, text in metadata.items()})


def class_names_inside(metadata: Mapping[str, str]) -> tuple[str, ...]:
    """As Ultralytics writes them."""
    names = _literal(metadata.get("names", ""))
    return (
        tuple(str(names.get(at, "")) for at in range(len(names))) if isinstance(names, dict) else ()
    )


def class_names_beside(model: Path) -> tuple[str, ...]:
    """From `id2label` in Hugging Face's configuration."""
    for config in map(read_json, filter(Path.is_file, _places(model, CONFIG_FILE))):
        if isinstance(config, dict) and isinstance(names := config.get("id2label"), dict):
            return tuple(str(names.get(str(at), "")) for at in range(len(names)))
    return ()


def _places(model: Path, name: str) -> list[Path]:
    inner = model.parent.name == "onnx" or model.parent.name.isdecimal()
    return [folder / name for folder in (model.parent, *[model.parent.parent] * inner)]


def _read(source: str, read: Callable[[Any], Steps], document: Any) -> Published | None:
    try:
        steps = {key: value for key, value in read(document).items() if value is not None}
        return Published(Preprocess(**steps), source) if steps else None
    except (ValueError, KeyError, TypeError, AttributeError, ArithmeticError, IndexError):
        raise InputError(
            f"{source} does not give a size, mean and std that can be read. Mend it, or give "
            "them in the configuration."
        ) from None


def read_json(path: Path) -> Any:
    """None if it cannot be read."""
    try:
        with path.open("rb") as file:
            return json.loads(file.read(MOST_BYTES))
    except (OSError, ValueError, RecursionError):
        return None


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text) if len(text) < MOST_BYTES // 16 else text
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text


def _of_processor(found: Mapping[str, Any]) -> Steps:
    scale = found.get("rescale_factor", 1 / 255) if found.get("do_rescale", True) else 1.0
    normalised = found.get("do_normalize", True)
    mean = list(_numbers(found.get("image_mean", 0) if normalised else 0))
    std = list(_numbers(found.get("image_std", 1) if normalised else 1))
    if found.get("rescale_offset"):
        mean = [value + 1 for value in mean]
    if found.get("include_top"):  # EfficientNet's processor divides a second time.
        again = list(_numbers(found.get("image_std", 1)))
        std = [value**2 for value in std] if normalised else again
    order = "bgr" if found.get("do_flip_channel_order") else "rgb"
    steps = {"scale": scale, "mean": mean, "std": std, "channel_order": order}
    return steps | _processor_geometry(found)


def _processor_geometry(found: Mapping[str, Any]) -> Steps:
    size = found.get("size") if found.get("do_resize", True) else None
    crop = _sides(found.get("crop_size")) if found.get("do_center_crop", True) else None
    shortest = size.get("shortest_edge") if isinstance(size, dict) else None
    if isinstance(size, int) and (crop or found.get("crop_pct")):
        shortest = size
    if shortest and found.get("crop_pct"):
        whole = shortest >= UNCROPPED_FROM
        crop = crop or (shortest, shortest)
        size = crop if whole else int(shortest / found["crop_pct"])
    else:
        size = shortest or _sides(size)
    resample = PILLOW_FILTERS.get(found.get("resample", 2))
    return {"size": size, "crop": crop, "crop_rounding": crop and "down", "resample": resample}


def _of_timm(found: Any) -> Steps:
    """Other libraries have a file of this name too."""
    found = found.get("pretrained_cfg", found) if isinstance(found, dict) else {}
    if not {"mean", "std", "input_size"} <= found.keys():
        return {}
    crop = tuple(found["input_size"][-2:])
    sides = tuple(int(side / found.get("crop_pct", 1)) for side in crop)
    squashed = found.get("crop_mode") == "squash" or sides[0] != sides[1]
    resample = found.get("interpolation")
    return {
        "size": sides if squashed else sides[0],
        "crop": crop,
        "resample": resample if resample in PILLOW_FILTERS.values() else None,
        "scale": 1 / 255,
        "mean": found["mean"],
        "std": found["std"],
    }


def _of_metadata(found: Mapping[str, Any]) -> Steps:
    if steps := _of_timm(found):
        return steps
    if "imgsz" in found:  # Ultralytics: the shorter side is resized, and the middle is kept.
        height, width = _sides(found["imgsz"]) or (0, 0)
        size = height if height == width else (height, width)
        return {"size": size, "crop": (height, width), "scale": 1 / 255}
    steps = {
        step: next((found[key] for key in keys if key in found), None)
        for step, keys in SPELLINGS.items()
    }
    if steps["mean"] is None and steps["std"] is None:
        return {}  # `scale` alone may mean anything.
    if steps["scale"] is None:
        in_levels = max(*_numbers(steps["mean"] or 0), *_numbers(steps["std"] or 0)) > 2
        steps["scale"] = 1.0 if in_levels else 1 / 255
    return steps


def _sides(size: Any) -> tuple[int, int] | None:
    if isinstance(size, dict):
        return size["height"], size["width"]
    if isinstance(size, list | tuple):
        return size[0], size[-1]
    return None if size is None else (size, size)


def _numbers(values: Any) -> Iterator[float]:
    return map(float, values if isinstance(values, list | tuple) else [values])
