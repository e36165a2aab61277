"""Convert a transformers classifier to ONNX, from its weights and the library's own code."""

from typing import Any

import torch
import transformers

from cleann_backend.errors import InputError
from cleann_backend.victim.reading.hub_weights import (
    convert_classifier,
    read_weights,
    refuse_headless,
)
from cleann_backend.victim.reading.huggingface import CONFIG, HubFolder
from cleann_backend.victim.reading.pytorch import Converted, quietly

_LOADS_CODE = ("auto_map", "custom_", "implementation", "kernel", "quantization", "_weights")
"""Settings with these in their names make the library fetch or import something."""


class _Logits(torch.nn.Module):
    def __init__(self, classifier: torch.nn.Module) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.classifier(pixel_values=images, return_dict=True).logits


def convert_folder(folder: HubFolder, shape: tuple[int, ...] | None) -> Converted:
    return convert_classifier(_Logits(_load(folder)), shape)


def _load(folder: HubFolder) -> torch.nn.Module:
    """The library is never shown the folder, so no other file there can steer it."""
    settings = _harmless(folder.config)
    kind = str(settings.pop("model_type", ""))
    classifiers: Any = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    known = kind in transformers.CONFIG_MAPPING and not kind.startswith("timm")
    if not (known and transformers.CONFIG_MAPPING[kind] in classifiers):
        raise InputError(
            f"{folder.path / CONFIG} names no image classifier that transformers has built in "
            f"(its model_type is {kind!r}), and a folder's own code is never run: export the "
            "model to ONNX, and put model.onnx in the folder"
        )
    transformers.logging.disable_progress_bar()
    with quietly(f"load the weights in {folder.path}"):
        config = transformers.CONFIG_MAPPING[kind](**settings)
        classifier, report = _named(classifiers[type(config)], folder).from_pretrained(
            None,
            config=config,
            state_dict=read_weights(folder),
            dtype=torch.float32,
            attn_implementation="eager",
            output_loading_info=True,
        )
    if missing := sorted(k for k in report["missing_keys"] if "num_batches_tracked" not in k):
        lack = f"has no weights for {missing[0]}, which would be left random"
        if any("classifier" in key for key in missing):
            refuse_headless(folder, f"it {lack}")
        raise InputError(f"{folder.path} {lack}: download it again")
    return classifier


def _named(classes: Any, folder: HubFolder) -> Any:
    """DeiT, LeViT and Perceiver each have several classes, and `architectures` says which."""
    classes = classes if isinstance(classes, tuple | list) else [classes]
    stated = folder.config.get("architectures") or ()
    return next((each for each in classes if each.__name__ in stated), classes[0])


def _harmless(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _harmless(value) if isinstance(value, dict) and key != "label2id" else value
        for key, value in settings.items()
        if not key.startswith("_") and not (_may_load_code(key, value))
    }


def _may_load_code(key: str, value: Any) -> bool:
    """Numbers name nothing, and `kernel_size` must stay."""
    return isinstance(value, str | dict | bool) and any(word in key for word in _LOADS_CODE)
