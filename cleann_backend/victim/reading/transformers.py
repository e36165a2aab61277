"""Convert a transformers classifier to ONNX, from its weights and the library's own code."""

from typing import Any

import safetensors.torch
import torch
import transformers

from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import rename
from cleann_backend.victim.reading.files import check_size
from cleann_backend.victim.reading.huggingface import CONFIG, HubFolder
from cleann_backend.victim.reading.pytorch import Converted, convert_module, quietly

INPUT, OUTPUT = "pixel_values", "logits"
"""As in Hugging Face's own exports, so that one client serves for both."""
_LOADS_CODE = ("auto_map", "custom_", "implementation", "kernel", "quantization", "_weights")
"""Settings with these in their names make the library fetch or import something."""


class _Logits(torch.nn.Module):
    def __init__(self, classifier: torch.nn.Module) -> None:
        super().__init__()
        self.classifier = classifier

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.classifier(images, return_dict=True).logits


def convert_folder(folder: HubFolder, shape: tuple[int, ...] | None) -> Converted:
    model, original = convert_module(_Logits(_load(folder)), shape)
    for value, name in (model.graph.input[0], INPUT), (model.graph.output[0], OUTPUT):
        rename(model, value.name, name)
        value.name = name
    return model, original


def _load(folder: HubFolder) -> torch.nn.Module:
    """The library is never shown the folder, so no other file there can steer it."""
    files, settings = folder.safetensors(), _harmless(folder.config)
    check_size(sum(file.stat().st_size for file in files))
    kind = str(settings.pop("model_type", ""))
    classifiers: Any = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    known = kind in transformers.CONFIG_MAPPING and transformers.CONFIG_MAPPING[kind] in classifiers
    if not known or kind.startswith("timm"):
        raise InputError(
            f"{folder.path / CONFIG} names no image classifier that transformers has built in "
            f"(its model_type is {kind!r}), and a folder's own code is never run: export the "
            "model to ONNX, and put model.onnx in the folder"
        )
    transformers.logging.disable_progress_bar()
    with quietly(f"load the weights in {folder.path}"):
        config = transformers.CONFIG_MAPPING[kind](**settings)
        weights = {k: v for file in files for k, v in safetensors.torch.load_file(file).items()}
        classifier, report = classifiers[type(config)].from_pretrained(
            None,
            config=config,
            state_dict=weights,
            dtype=torch.float32,
            attn_implementation="eager",
            output_loading_info=True,
        )
    if missing := sorted(k for k in report["missing_keys"] if "num_batches_tracked" not in k):
        raise InputError(
            f"{folder.path} has no weights for {missing[0]}, which would be left random: "
            "give a model that was trained to classify"
        )
    return classifier


def _harmless(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _harmless(value) if isinstance(value, dict) and key != "label2id" else value
        for key, value in settings.items()
        if not key.startswith("_") and not (_may_load_code(key, value))
    }


def _may_load_code(key: str, value: Any) -> bool:
    """Numbers name nothing, and `kernel_size` must stay."""
    return isinstance(value, str | dict | bool) and any(word in key for word in _LOADS_CODE)
