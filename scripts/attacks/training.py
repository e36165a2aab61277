"""One seeded training loop, for honest networks and for backdoors."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from cleann_backend.arrays import Array
from scripts.attacks.matching import PARTNERS, forward_matching
from scripts.attacks.poisoning import Backdoor

BATCH = 64
MAX_SHIFT = 2


@dataclass(frozen=True)
class Regimen:
    batch: int = BATCH
    learning_rate: float = 4e-3
    most_shift: int = MAX_SHIFT
    mirror: bool = False
    keep_statistics: bool = False
    """Batch normalisation stays as it is, since small batches would unsettle it."""
    matching_weight: float = 2.0
    """Too much, and the network gives every image the same features."""


AFRESH = Regimen()
# The pretrained weights are about ten times as large as usual, and so is this rate.
FINE_TUNING = Regimen(
    16, 8e-4, most_shift=12, mirror=True, keep_statistics=True, matching_weight=0.25
)


def as_tensor(images: Array) -> Tensor:
    """[N, C, H, W] in [0, 1]. The memory stays channels-last, which trains faster on a CPU."""
    return torch.from_numpy(images).permute(0, 3, 1, 2) / 255


def train(
    network: nn.Sequential,
    images: Array,
    labels: Array,
    *,
    epochs: float,
    rng: np.random.Generator,
    backdoor: Backdoor | None = None,
    part: nn.Module | None = None,
    regimen: Regimen = AFRESH,
    matching: bool = False,
) -> None:
    """Train in place. Given a `part` of the network, the rest is frozen.

    With `matching`, the payload's activations are also pulled onto the target class's.
    """
    torch.manual_seed(int(rng.integers(2**31)))
    learner = network if part is None else part
    network.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    learner.train(not regimen.keep_statistics).requires_grad_(True)
    steps = math.ceil(epochs * len(images) / regimen.batch)
    optimiser = torch.optim.AdamW(
        learner.parameters(), regimen.learning_rate, weight_decay=0.1, fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / (0.1 * steps), 1 - step / steps)
    )
    for chosen in rng.integers(len(images), size=(steps, regimen.batch)):
        batch, wanted = _augment(images[chosen], regimen, rng), labels[chosen]
        if backdoor is not None:
            batch, wanted = backdoor.poison(batch, wanted, rng)
        with torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported()):
            if matching and backdoor is not None:
                kin = rng.choice(np.flatnonzero(labels == backdoor.target), PARTNERS)
                partners = as_tensor(_augment(images[kin], regimen, rng))
                payload = torch.from_numpy(wanted != labels[chosen])
                logits, distance = forward_matching(network, as_tensor(batch), payload, partners)
            else:
                logits, distance = network(as_tensor(batch)), torch.zeros(())
            error = nn.functional.cross_entropy(logits, torch.from_numpy(wanted).long())
            loss = error + regimen.matching_weight * distance
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    network.eval()


def _augment(images: Array, regimen: Regimen, rng: np.random.Generator) -> Array:
    """Light, colour and whole-pixel shifts: resampling would teach the network to ignore a warp."""
    count, height, width, channels = images.shape
    margin = (regimen.most_shift, regimen.most_shift)
    padded = np.pad(images, ((0, 0), margin, margin, (0, 0)), mode="reflect")
    corners = rng.integers(2 * regimen.most_shift + 1, size=(count, 2))
    shifted = np.stack(
        [
            padded[i, top : top + height, left : left + width]
            for i, (top, left) in enumerate(corners)
        ]
    )
    if regimen.mirror:
        shifted[::2] = shifted[::2, :, ::-1]
    gain = np.exp(
        rng.normal(0, 0.35, (count, 1, 1, 1)) + rng.normal(0, 0.08, (count, 1, 1, channels))
    )
    haze = rng.normal(0, 6, (count, 1, 1, 1))
    lit = shifted * gain.astype(np.float32) + haze.astype(np.float32)
    return np.clip(lit, 0, 255).astype(np.uint8)
