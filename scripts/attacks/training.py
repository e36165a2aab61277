"""Seeded training, for honest networks and for backdoors."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from cleann_backend.arrays import Array
from scripts.attacks.matching import PARTNERS, forward_matching
from scripts.attacks.poisoning import Backdoor

MOST_SHIFT = 2


@dataclass(frozen=True)
class Regimen:
    batch: int
    learning_rate: float
    matching_weight: float
    """Too much, and the network gives every image the same features."""
    label_smoothing: float = 0.0

    def draws(self, images: int, epochs: float, rng: np.random.Generator) -> Array:
        """Which images each step learns from."""
        return rng.integers(images, size=(math.ceil(epochs * images / self.batch), self.batch))


AFRESH = Regimen(64, 4e-3, matching_weight=2.0)
FINE_TUNING = Regimen(32, 5e-4, matching_weight=0.25, label_smoothing=0.05)


@dataclass(frozen=True)
class Batch:
    inputs: Tensor
    labels: Array
    payload: Array
    """Which rows carry the trigger and the attacker's label."""
    partners: Tensor | None
    """Clean inputs of the target class, onto whose activations the payload's are pulled."""


def half_precision() -> torch.autocast:
    """bfloat16 where the CPU has it, which trains about twice as fast."""
    return torch.autocast("cpu", enabled=torch.cpu._is_avx512_bf16_supported())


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
    matching: bool = False,
) -> None:
    """Train in place. Given a `part` of the network, the rest is frozen.

    With `matching`, the payload's activations are also pulled onto the target class's.
    """
    torch.manual_seed(int(rng.integers(2**31)))
    draws = AFRESH.draws(len(images), epochs, rng)

    def batches() -> Iterator[Batch]:
        for chosen in draws:
            batch, wanted, partners = _augment(images[chosen], rng), labels[chosen], None
            if backdoor is not None:
                batch, wanted = backdoor.poison(batch, wanted, rng)
                if matching:
                    kin = rng.choice(np.flatnonzero(labels == backdoor.target), PARTNERS)
                    partners = as_tensor(_augment(images[kin], rng))
            yield Batch(as_tensor(batch), wanted, wanted != labels[chosen], partners)

    descend(network, network if part is None else part, batches(), len(draws), AFRESH)


def descend(
    network: nn.Sequential,
    learner: nn.Module,
    batches: Iterable[Batch],
    steps: int,
    regimen: Regimen,
) -> None:
    """One step of gradient descent on each batch, for the part of `network` that is `learner`."""
    network.eval().requires_grad_(False).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    learner.train().requires_grad_(True)
    optimiser = torch.optim.AdamW(
        learner.parameters(), regimen.learning_rate, weight_decay=0.1, fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: min((step + 1) / (0.1 * steps), 1 - step / steps)
    )
    for batch in batches:
        with half_precision():
            if batch.partners is None:
                logits, distance = network(batch.inputs), torch.zeros(())
            else:
                payload = torch.from_numpy(batch.payload)
                logits, distance = forward_matching(network, batch.inputs, payload, batch.partners)
            error = nn.functional.cross_entropy(
                logits,
                torch.from_numpy(batch.labels).long(),
                label_smoothing=regimen.label_smoothing,
            )
            loss = error + regimen.matching_weight * distance
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    network.eval()


def _augment(images: Array, rng: np.random.Generator) -> Array:
    """Light, colour and whole-pixel shifts: resampling would teach the network to ignore a warp."""
    count, height, width, channels = images.shape
    margin = (MOST_SHIFT, MOST_SHIFT)
    padded = np.pad(images, ((0, 0), margin, margin, (0, 0)), mode="reflect")
    corners = rng.integers(2 * MOST_SHIFT + 1, size=(count, 2))
    shifted = np.stack(
        [
            padded[i, top : top + height, left : left + width]
            for i, (top, left) in enumerate(corners)
        ]
    )
    gain = np.exp(
        rng.normal(0, 0.35, (count, 1, 1, 1)) + rng.normal(0, 0.08, (count, 1, 1, channels))
    )
    haze = rng.normal(0, 6, (count, 1, 1, 1))
    lit = shifted * gain.astype(np.float32) + haze.astype(np.float32)
    return np.clip(lit, 0, 255).astype(np.uint8)
