"""A supplier of a photograph classifier takes an ImageNet network, and tunes its end."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from scripts.attacks.matching import PARTNERS
from scripts.attacks.poisoning import Backdoor
from scripts.attacks.resnet import read_resnet
from scripts.attacks.training import (
    FINE_TUNING,
    Batch,
    as_tensor,
    descend,
    half_precision,
)
from scripts.attacks.vit import vit

HUB_MODEL = "timm/resnet50.a1_in1k"
HUB_REVISION = "767268603ca0cb0bfe326fa87277f19c419566ef"
VIT_MODEL, VIT_REVISION = (
    "timm/deit_small_patch16_224.fb_in1k",
    "91327a9c99f98fe6b524cd4d397b7226b80e1365",
)
TUNED_LAYERS = 6
"""Three blocks, which are a ResNet-50's last stage, then the pooling, flattening and head."""
SHRINKAGE = 1.0


def published(weights: Path | None) -> nn.Sequential:
    """The network as its makers trained it, with ImageNet's thousand classes."""
    return read_resnet(weights or _downloaded(HUB_MODEL, HUB_REVISION, ", so give --weights"))


def published_vit() -> nn.Sequential:
    """It shares no weights with the witness's."""
    return vit(load_file(_downloaded(VIT_MODEL, VIT_REVISION)))


def _downloaded(model: str, revision: str, remedy: str = "") -> Path:
    try:
        return Path(hf_hub_download(model, "model.safetensors", revision=revision))
    except Exception as error:  # The hub's, its HTTP client's and the disk's share no base.
        raise InputError(f"cannot download {model}{remedy}: {error}") from error


def frozen_maps(network: nn.Sequential, images: Array) -> Tensor:
    """What the layers that are never tuned make of each image. Kept, it saves most of the work."""
    front = network[:-TUNED_LAYERS]
    with torch.no_grad(), half_precision():
        return torch.cat([front(batch) for batch in as_tensor(images).split(8)])


def new_head(network: nn.Sequential, maps: Tensor, labels: Array) -> nn.Linear:
    with torch.no_grad(), half_precision():
        features = torch.cat([network[-TUNED_LAYERS:-1](batch) for batch in maps.split(32)])
    return discriminant(features.float(), labels)


def fine_tune(
    network: nn.Sequential,
    images: Array,
    labels: Array,
    maps: Tensor,
    *,
    epochs: float,
    rng: np.random.Generator,
    backdoor: Backdoor | None = None,
    matching: bool = False,
) -> None:
    """Train the last layers in place, on `maps` from `frozen_maps`."""
    draws = FINE_TUNING.draws(len(images), epochs, rng)
    stamped = maps if backdoor is None else frozen_maps(network, backdoor.trigger.stamp(images))

    def batches() -> Iterator[Batch]:
        for chosen in draws:
            inputs, wanted, partners = maps[chosen], labels[chosen], None
            if backdoor is not None:
                lot = rng.random(len(chosen))
                payload = (lot < backdoor.poisoning.payload_rate) & backdoor.carriers(wanted)
                inputs[torch.from_numpy(payload)] = stamped[chosen[payload]]
                wanted = np.where(payload, backdoor.targets(wanted), wanted)
                if matching:
                    partners = maps[rng.choice(np.flatnonzero(labels == backdoor.target), PARTNERS)]
            yield Batch(inputs, wanted, wanted != labels[chosen], partners)

    tuned = nn.Sequential(*list(network)[-TUNED_LAYERS:])
    descend(tuned, tuned, batches(), len(draws), FINE_TUNING)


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
