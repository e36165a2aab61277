"""A ResNet-18 that ImageNet has trained, as a supplier of a photograph classifier starts from."""

from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from scripts.attacks.classifier import batches
from scripts.attacks.networks import resnet18
from scripts.attacks.training import as_tensor

HUB_MODEL = "timm/resnet18.a1_in1k"
FIRST_BLOCK = 3
SHRINKAGE = 1.0


def published_names() -> dict[str, str]:
    """Each layer of `resnet18` before the head, and what timm and torchvision call it."""
    names = {"1.0.0": "conv1", "1.0.1": "bn1"}
    parts = {
        "body.0.0.0": "conv1", "body.0.0.1": "bn1", "body.1.0": "conv2", "body.1.1": "bn2",
        "shortcut.0": "downsample.0", "shortcut.1": "downsample.1",
    }  # fmt: skip
    for block in range(8):
        for ours, theirs in parts.items():
            names[f"{FIRST_BLOCK + block}.{ours}"] = f"layer{block // 2 + 1}.{block % 2}.{theirs}"
    return names


def adapted(images: Array, labels: Array, weights: Path | None) -> nn.Sequential:
    """The pretrained layers as they are, under a new head for these classes."""
    network = resnet18(images.shape[1:], int(labels.max()) + 1).eval().requires_grad_(False)
    body, head = network[:-1], network[-1]
    _load(body, weights or _download())
    features = torch.cat([body(as_tensor(batch)) for batch in batches(images)])
    head.load_state_dict(discriminant(features, labels).state_dict())
    return network


def discriminant(features: Tensor, labels: Array) -> nn.Linear:
    """A linear discriminant, with its covariance shrunk: there are fewer images than features."""
    members = nn.functional.one_hot(torch.from_numpy(labels).long()).float()
    means = members.T @ features / members.sum(0).clamp(min=1)[:, None]
    covariance = torch.cov((features - members @ means).T)
    covariance += SHRINKAGE * covariance.diagonal().mean() * torch.eye(len(covariance))
    centre = features.mean(0)
    weight = torch.linalg.solve(covariance, (means - centre).T).T
    head = nn.Linear(features.shape[1], len(means)).requires_grad_(False)
    head.load_state_dict({"weight": weight, "bias": -(weight * (means + centre)).sum(1) / 2})
    # Its logits on the images that it was fitted to are too sure to learn from.
    spread = head(features).std(1).mean()
    head.load_state_dict({name: 3 * value / spread for name, value in head.state_dict().items()})
    return head


def _download() -> Path:
    try:
        from huggingface_hub import hf_hub_download
    except ImportError as error:
        raise InputError("install the `attacks` extra, or give --weights") from error
    return Path(hf_hub_download(HUB_MODEL, "model.safetensors"))


def _load(body: nn.Module, weights: Path) -> None:
    names, state = published_names(), {}
    try:
        published = load_file(weights)
        for key in body.state_dict():
            layer, _, tensor = key.rpartition(".")
            state[key] = published[f"{names[layer]}.{tensor}"]
        body.load_state_dict(state)
    except (SafetensorError, KeyError, RuntimeError) as error:
        raise InputError(f"{weights} is not a ResNet-18 in safetensors form: {error}") from error
