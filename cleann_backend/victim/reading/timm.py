"""Convert a timm classifier to ONNX, from its weights and the library's own code."""

import re
import sys
from importlib import import_module
from types import ModuleType
from typing import Any
from unittest.mock import MagicMock

import torch

from cleann_backend.errors import InputError
from cleann_backend.victim.reading.classes import NAMES_KEY, timm_names
from cleann_backend.victim.reading.hub_weights import (
    convert_classifier,
    read_weights,
    refuse_headless,
)
from cleann_backend.victim.reading.huggingface import CONFIG, HubFolder
from cleann_backend.victim.reading.pytorch import Converted, quietly

_READS_FILES = re.compile("pretrained|checkpoint|cache|file|_path$|_dir$")
"""Arguments with such names make the library fetch or open something."""
_TORCHVISION = ("", ".datasets", ".ops", ".ops.misc", ".transforms", ".transforms.functional")


def _import_timm() -> ModuleType:
    """timm imports torchvision for its data loaders, and its networks use none of it.

    torchvision fails to import beside any build of PyTorch but its own, as on many CPU-only
    machines. There a blank stands in for it while timm is imported.
    """
    try:
        import_module("torchvision")
    except (ImportError, RuntimeError):
        blank = MagicMock(FrozenBatchNorm2d=type("FrozenBatchNorm2d", (), {}))
        blanks = {f"torchvision{part}": blank for part in _TORCHVISION}
    else:
        blanks = {}
    sys.modules.update(blanks)
    try:
        return import_module("timm")
    finally:
        for name in blanks:
            del sys.modules[name]


timm = _import_timm()


def convert_folder(folder: HubFolder, shape: tuple[int, ...] | None) -> Converted:
    network = _load(folder)
    model, original = convert_classifier(network, shape)
    if not timm_names(folder.config) and (names := _imagenet_names(network)):
        model.metadata_props.add(key=NAMES_KEY, value=repr(names))
    return model, original


def _load(folder: HubFolder) -> torch.nn.Module:
    """The library is never shown the folder, and is told of no weights to fetch."""
    config = folder.config
    name = str(config["architecture"]).partition(".")[0]
    if name not in timm.list_models():
        raise InputError(
            f"{folder.path / CONFIG} names no network that timm {timm.__version__} has built in "
            f"(its architecture is {name!r}), and a folder's own code is never run: upgrade timm, "
            "or export the model to ONNX and put model.onnx in the folder"
        )
    with quietly(f"load the weights in {folder.path}"):
        arguments = _arguments(config)
        if arguments.get("num_classes") == 0:
            refuse_headless(folder, "its num_classes is 0")
        network = timm.create_model(name, pretrained=False, exportable=True, **arguments)
        weights = {k.removeprefix("timm_model."): v for k, v in read_weights(folder).items()}
        missing, spare = network.load_state_dict(weights, strict=False)
    if odd := [key for key in (*missing, *spare) if "num_batches_tracked" not in key]:
        raise InputError(
            f"the weights in {folder.path} are not those of timm's {name!r}: only one of the two "
            f"has {odd[0]}"
        )
    return network


def _arguments(config: dict[str, Any]) -> dict[str, Any]:
    published = config.get("pretrained_cfg") or config
    channels, *size = published.get("input_size", (3,))
    arguments = {
        "num_classes": config.get("num_classes", published.get("num_classes")),
        "in_chans": channels,
        "img_size": tuple(size) if published.get("fixed_input_size") else None,
    }
    given = config.get("model_args") or {}
    return arguments | {key: value for key, value in given.items() if not _READS_FILES.search(key)}


def _imagenet_names(network: torch.nn.Module) -> list[str]:
    """timm's own models list none, and are known by how many classes they have."""
    if (subset := timm.data.infer_imagenet_subset(network)) is None:
        return []
    return timm.data.ImageNetInfo(subset).label_descriptions()
