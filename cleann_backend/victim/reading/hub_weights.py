"""What the libraries whose models lie on the Hugging Face hub are loaded and converted with."""

from typing import NoReturn

import safetensors.torch
import torch

from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import rename
from cleann_backend.victim.reading.files import check_size
from cleann_backend.victim.reading.huggingface import HubFolder
from cleann_backend.victim.reading.pytorch import Converted, convert_module

INPUT, OUTPUT = "pixel_values", "logits"
"""As in Hugging Face's own exports, so that one client serves for both."""


def read_weights(folder: HubFolder) -> dict[str, torch.Tensor]:
    files = folder.safetensors()
    check_size(sum(file.stat().st_size for file in files))
    return {k: v for file in files for k, v in safetensors.torch.load_file(file).items()}


def convert_classifier(classifier: torch.nn.Module, shape: tuple[int, ...] | None) -> Converted:
    model, original = convert_module(classifier, shape)
    for value, name in (model.graph.input[0], INPUT), (model.graph.output[0], OUTPUT):
        rename(model, value.name, name)
        value.name = name
    return model, original


def refuse_headless(folder: HubFolder, sign: str) -> NoReturn:
    raise InputError(
        f"{folder.path} is an embedding model, and not a classifier: {sign}. "
        "Give a model that was trained to classify."
    )
