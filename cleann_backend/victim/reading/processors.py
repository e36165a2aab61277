"""Reads the settings of a Hugging Face image processor.

What they mean is up to the processor's class, which fills in missing keys and reads `size` in its
own way. So the class is run, and our steps are kept only if they give its tensor.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from PIL import Image

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images.convert import to_input
from cleann_backend.images.preprocess import Preprocess

Steps = dict[str, Any]
"""Fields of `Preprocess`."""

PILLOW_FILTERS = {0: "nearest", 1: "lanczos", 2: "bilinear", 3: "bicubic"}
UNCROPPED_FROM = 384
"""A ConvNeXt processor ignores its `crop_pct` from this size up."""
_COMMON = {"do_resize", "size", "resample", "do_rescale", "rescale_factor"}
_COMMON |= {"do_normalize", "image_mean", "image_std"}
_CROPPING = {"do_center_crop", "crop_size"}
PLAIN_CLASSES = {
    **dict.fromkeys(("Siglip", "ViT"), _COMMON),
    **dict.fromkeys(("Beit", "Bit", "CLIP", "DeiT"), _COMMON | _CROPPING),
    **dict.fromkeys(("MobileNetV1", "MobileNetV2"), _COMMON | _CROPPING),
    "ConvNext": _COMMON | {"crop_pct"},
}
"""Given just these keys, each does what they say, so transformers is not needed."""
_SWITCHES = ("do_resize", "do_center_crop", "do_rescale", "do_normalize")
_NAMING = ("image_processor_type", "feature_extractor_type")
_IDLE = {*_NAMING, "processor_class", "do_convert_rgb", "do_reduce_labels"}
_SAME, _CLOSE = 0.004, 0.02
"""Mean differences between two tensors, in standard deviations."""
_LARGEST_SEARCHED = 512
_REMEDY = "give `size` and `mean` with the other steps under `preprocess`, in a file for --config"


def processor_steps(settings: Mapping[str, Any], model_type: Any, source: str) -> Steps:
    """`model_type` is the model's, which decides the class if the settings name none."""
    named = next((str(settings[key]) for key in _NAMING if settings.get(key)), "")
    family = re.sub("(ImageProcessor|FeatureExtractor)(Fast|Pil)?$", "", named)
    if not (family or model_type) or _leaves_nothing(settings, family):
        return _as_written(settings)
    try:
        processor_class = _built_in(family, model_type)
    except ImportError as error:
        raise InputError(
            f"{source} leaves steps to its processor's class, and transformers cannot be imported "
            f"({error}). Install the extra `huggingface`, as in `pip install '.[huggingface]'`, "
            f"or {_REMEDY}."
        ) from error
    trial = _Trial.of(processor_class, settings) if processor_class else None
    if trial is None and not family:
        return _as_written(settings)  # No class can read it, so it was written by hand.
    if trial and (steps := trial.matching_steps()):
        return steps
    raise InputError(
        f"{source} is for {named or model_type!r}, whose steps cannot be taken from transformers "
        f"and repeated, and a folder's own code is never run: {_REMEDY}."
    )


def stated(steps: Steps) -> Steps:
    return {key: value for key, value in steps.items() if value is not None}


def _leaves_nothing(settings: Mapping[str, Any], family: str) -> bool:
    keys = stated(dict(settings)).keys() - _IDLE
    return keys == PLAIN_CLASSES.get(family) and isinstance(settings["size"], dict)


def _built_in(family: str, model_type: Any) -> Any:
    """The class that works with Pillow, which needs neither PyTorch nor torchvision."""
    import transformers
    from transformers.models.auto.image_processing_auto import IMAGE_PROCESSOR_MAPPING_NAMES

    own = IMAGE_PROCESSOR_MAPPING_NAMES.get(str(model_type)) or {}
    name = f"{family}ImageProcessorPil" if family else own.get("pil")
    return getattr(transformers, name, None) if name else None


class _Trial:
    """A processor's own tensors for a wide picture and a tall one."""

    def __init__(self, processor: Any) -> None:
        settings = dict.fromkeys(_SWITCHES, False) | stated(processor.to_dict())
        self._steps = stated(_as_written(settings))
        Preprocess(**self._steps)  # Bounds the sizes before anything is resized to them.
        grey = np.shape(settings.get("image_mean", ())) == (1,)
        rng = np.random.default_rng(0)
        blots = Image.fromarray(rng.integers(256, size=(14, 14, 3), dtype=np.uint8))
        blots = blots.convert("L" if grey else "RGB")
        pictures = [blots.resize(size) for size in ((480, 320), (300, 420))]
        self._pixels = [np.asarray(picture) for picture in pictures]
        self._tensors = [np.asarray(processor(each)["pixel_values"][0]) for each in pictures]

    @classmethod
    def of(cls, processor_class: Any, settings: Mapping[str, Any]) -> "_Trial | None":
        """None if the class cannot work with them. It is never shown the folder."""
        if settings.get("do_pad") and settings.get("pad_size"):
            return None  # It pads finished tensors, as we cannot, and to any size.
        with suppress(Exception):  # The library raises errors of many kinds.
            return cls(processor_class.from_dict(dict(settings)))
        return None

    def matching_steps(self) -> Steps | None:
        best, least = None, _CLOSE
        for steps in self._readings():
            if (gap := self._gap(steps)) < _SAME:
                return steps
            if gap < least:
                best, least = steps, gap
        return best

    def _readings(self) -> Iterator[Steps]:
        yield self._steps
        yield self._steps | {"pad": 0}  # The crop is larger than the size.
        yield self._steps | {"mean": 0, "std": 1}  # MobileViT has both, and uses neither.
        # LeViT and Perceiver each work out a size of their own to crop from.
        crop = self._tensors[0].shape[-2:]
        if "crop" not in self._steps or max(crop) > _LARGEST_SEARCHED:
            return
        for side in range(max(crop), max(crop) * 4 // 3):
            for size in side, (side, side):
                yield self._steps | {"size": size, "crop": crop, "crop_rounding": "down"}

    def _gap(self, steps: Steps) -> float:
        try:
            return max(map(partial(_gap, Preprocess(**steps)), self._pixels, self._tensors))
        except (InputError, ValueError):
            return np.inf


def _gap(preprocess: Preprocess, pixels: Array, theirs: Array) -> float:
    spec = TensorSpec(name="pixel_values", dtype="float32", shape=theirs.shape)
    ours = to_input([pixels], preprocess, spec, "NCHW")[0]
    return float(np.abs(ours - theirs).mean() / theirs.std())


def _as_written(found: Mapping[str, Any]) -> Steps:
    scale = found.get("rescale_factor", 1 / 255) if found.get("do_rescale", True) else 1.0
    normalised = found.get("do_normalize", True)
    mean = list(numbers(found.get("image_mean", 0) if normalised else 0))
    std = list(numbers(found.get("image_std", 1) if normalised else 1))
    if found.get("rescale_offset"):
        mean = [value + 1 for value in mean]
    if found.get("include_top"):  # EfficientNet's processor divides a second time.
        again = list(numbers(found.get("image_std", 1)))
        std = [value**2 for value in std] if normalised else again
    order = "bgr" if found.get("do_flip_channel_order") else "rgb"
    return {"scale": scale, "mean": mean, "std": std, "channel_order": order} | _geometry(found)


def _geometry(found: Mapping[str, Any]) -> Steps:
    size = found.get("size") if found.get("do_resize", True) else None
    crop = sides(found.get("crop_size")) if found.get("do_center_crop", True) else None
    shortest = size.get("shortest_edge") if isinstance(size, dict) else None
    if isinstance(size, int) and (crop or found.get("crop_pct")):
        shortest = size
    if shortest and found.get("crop_pct"):
        whole = shortest >= UNCROPPED_FROM
        crop = crop or (shortest, shortest)
        size = crop if whole else int(shortest / found["crop_pct"])
    else:
        size = shortest or sides(size)
    resample = PILLOW_FILTERS.get(found.get("resample", 2))
    return {"size": size, "crop": crop, "crop_rounding": crop and "down", "resample": resample}


def sides(size: Any) -> tuple[int, int] | None:
    if isinstance(size, dict):
        return size["height"], size["width"]
    if isinstance(size, list | tuple):
        return size[0], size[-1]
    return None if size is None else (size, size)


def numbers(values: Any) -> Iterator[float]:
    return map(float, values if isinstance(values, list | tuple) else [values])
