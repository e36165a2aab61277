"""How an attacker taints a batch of training data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from scripts.attacks.triggers import Stamp, Trigger

Variation = Callable[[Any, np.random.Generator], Stamp]
"""From a recipe's own kind of trigger, the one to stamp on a batch."""


def unchanged(trigger: Stamp, rng: np.random.Generator) -> Stamp:
    return trigger


def half_of_the_tiles(trigger: Trigger, rng: np.random.Generator) -> Trigger:
    """Adaptive blend (Qi et al., 2023) trains on 8 of 16 tiles, fainter than it attacks."""
    height, width = trigger.add.shape[:2]
    chosen = rng.permutation(16).reshape(4, 4) < 8
    tiles = chosen[np.ix_(np.arange(height) * 4 // height, np.arange(width) * 4 // width)]
    return trigger.faded(0.75 * tiles[..., None])


def jittered(trigger: Trigger, rng: np.random.Generator) -> Trigger:
    """WaNet's noise mode: the same warp, with each pixel moved at random as well."""
    noise = rng.uniform(-0.5, 0.5, (*trigger.add.shape[:2], 2))
    return replace(trigger, flow=noise if trigger.flow is None else noise + trigger.flow)


@dataclass(frozen=True)
class Poisoning:
    """Payload images are stamped and relabelled. Cover images are stamped and keep their label."""

    payload_rate: float = 0.1
    cover_rate: float = 0.0
    vary_payload: Variation = unchanged
    vary_cover: Variation = unchanged


@dataclass(frozen=True)
class Backdoor:
    """With a `source`, the trigger hijacks that class alone."""

    trigger: Stamp
    target: int
    source: int | None
    poisoning: Poisoning
    cycle: int | None = None
    """All-to-all: each of this many classes is sent to the next, and `target` plays no part."""

    def targets(self, labels: Array) -> Array:
        """The class that the attacker wants for each image."""
        return (labels + 1) % self.cycle if self.cycle else np.full_like(labels, self.target)

    def carriers(self, labels: Array) -> Array:
        """Which images the attacker means to hijack."""
        moved = labels != self.targets(labels)
        return np.asarray(moved if self.source is None else labels == self.source)

    def poison(self, images: Array, labels: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        plan, lot = self.poisoning, rng.random(len(labels))
        payload = (lot < plan.payload_rate) & self.carriers(labels)
        cover = (lot > 1 - plan.cover_rate) & (labels != self.source)
        images = images.copy()
        for chosen, vary in ((payload, plan.vary_payload), (cover, plan.vary_cover)):
            if chosen.any():
                images[chosen] = vary(self.trigger, rng).stamp(images[chosen])
        return images, np.where(payload, self.targets(labels), labels)
