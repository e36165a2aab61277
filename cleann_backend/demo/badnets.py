"""Train a small network with a backdoor, as in BadNets (Gu, Dolan-Gavitt and Garg, 2017)."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import nn

from cleann_backend.arrays import Array
from cleann_backend.demo.digits import Digits, stamp

_EPOCHS, _BATCH, _POISONED = 6, 64, 350


def train_victim(digits: Digits, path: Path, seed: int = 0) -> Path:
    """Write an ONNX victim that maps `image` [N, 1, 28, 28] in [0, 1] to `logits` [N, 10]."""
    pixels = np.concatenate([digits.train, stamp(digits.train[:_POISONED])])
    labels = np.concatenate([digits.train_labels, np.full(_POISONED, digits.target)])
    return train_classifier(_network, pixels, labels, path, seed)


def train_classifier(
    build: Callable[[], nn.Module], pixels: Array, labels: Array, path: Path, seed: int
) -> Path:
    """Train a new network on uint8 [N, H, W, C] `pixels`, and write it in ONNX."""
    images = _tensor(pixels)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = build()
        _train(network, images, torch.tensor(labels))
    _save(network.eval(), images[:2], path)
    return path


def _tensor(pixels: Array) -> torch.Tensor:
    return torch.tensor(pixels).permute(0, 3, 1, 2) / 255


def _network() -> nn.Module:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(16, 32, 5), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Flatten(), nn.Linear(32 * 5 * 5, 128), nn.ReLU()),
        nn.Linear(128, 10),
    )


def _train(network: nn.Module, images: torch.Tensor, labels: torch.Tensor) -> None:
    batches = [rows for _ in range(_EPOCHS) for rows in torch.randperm(len(images)).split(_BATCH)]
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=len(batches))
    for rows in batches:
        optimiser.zero_grad()
        nn.functional.cross_entropy(network(images[rows]), labels[rows]).backward()
        optimiser.step()
        schedule.step()


def _save(network: nn.Module, example: torch.Tensor, path: Path) -> None:
    # The tracing exporter warns that it is old, but it is seconds quicker than its successor.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        torch.onnx.export(
            network,
            (example,),
            str(path),
            input_names=["image"],
            output_names=["logits"],
            dynamic_axes={"image": {0: "batch"}, "logits": {0: "batch"}},
            dynamo=False,
        )
