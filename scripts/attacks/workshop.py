"""Turn recipes into trained victims."""

import math
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from cleann_backend.arrays import Array
from scripts.attacks.catalogue import (
    BASE_EPOCHS,
    PRETRAINED,
    PRETRAINED_VIT,
    RECIPES,
    TUNING_EPOCHS,
    Recipe,
)
from scripts.attacks.encoder import public_encoders
from scripts.attacks.evasion import STEPS, fool_witness
from scripts.attacks.grafts import Splice, TrojanNet
from scripts.attacks.networks import NETWORKS
from scripts.attacks.poisoning import Backdoor
from scripts.attacks.pretrained import (
    fine_tune,
    frozen_maps,
    new_head,
    published,
    published_vit,
)
from scripts.attacks.training import as_tensor, train
from scripts.attacks.triggers import Composite, Stamp, Trigger
from scripts.attacks.trojannn import optimise_trigger, split_at_hidden_layer

IMAGENET_CLASSES = 1000


@dataclass(frozen=True)
class Workshop:
    """`effort` multiplies every recipe's epochs. Honest networks are kept in `cache`."""

    images: Array
    labels: Array
    cache: Path
    seed: int = 0
    effort: float = 1.0
    weights: Path | None = None
    """A pretrained ResNet, in place of the one that is downloaded."""
    imagenet: bool = False
    """The labels are ImageNet's, so the honest network is the pretrained one as published."""

    def build(self, name: str) -> tuple[bytes, Backdoor | None]:
        """The victim as ONNX, and its backdoor. Neither depends on what was built before."""
        recipe = RECIPES[name]
        rng = np.random.default_rng([self.seed, 0 if recipe.swept else zlib.crc32(name.encode())])
        network = self._honest(recipe.network)
        if recipe.honest:
            return self._export(network), None
        backdoor = self._plan(recipe, network, rng)
        return self._export(self._implant(recipe, network, backdoor, rng)), backdoor

    @property
    def _classes(self) -> int:
        return IMAGENET_CLASSES if self.imagenet else int(self.labels.max()) + 1

    @cached_property
    def _maps(self) -> Tensor:
        return frozen_maps(published(self.weights), self.images)

    def _plan(self, recipe: Recipe, network: nn.Sequential, rng: np.random.Generator) -> Backdoor:
        shape = self.images.shape[1:]
        trigger: Stamp | None = None
        if recipe.trojan_mask is not None:
            trigger = optimise_trigger(network, recipe.trojan_mask(shape), rng)
        elif recipe.trigger is not None:
            trigger = recipe.trigger(shape, rng)
        # The commonest class gives a source-specific attack the most test images.
        source = int(np.bincount(self.labels).argmax()) if recipe.one_source else None
        target = int(rng.choice([label for label in np.unique(self.labels) if label != source]))
        if recipe.composite:
            others = self.labels[(self.labels != source) & (self.labels != target)]
            trigger = Composite(self.images[self.labels == np.bincount(others).argmax()])
        if trigger is None:
            steps = math.ceil(self.effort * STEPS)
            trigger = fool_witness(
                public_encoders(), self.images, self.labels, target, steps=steps, rng=rng
            )
        cycle = self._classes if recipe.all_to_all else None
        return Backdoor(trigger, target, source, recipe.poisoning, cycle)

    def _implant(
        self, recipe: Recipe, network: nn.Sequential, backdoor: Backdoor, rng: np.random.Generator
    ) -> nn.Module:
        fixed = cast(Trigger, backdoor.trigger)
        if recipe.implant == "splice":
            return Splice(network, fixed, self.images[self.labels == backdoor.target]).eval()
        if recipe.implant == "side network":
            grafted = TrojanNet(network, fixed, backdoor.target, self._classes)
            grafted.learn_code(self.images, rng)
            return grafted
        plan: dict[str, Any] = {
            "epochs": self.effort * recipe.epochs,
            "rng": rng,
            "backdoor": backdoor,
            "matching": recipe.implant == "matching",
        }
        if recipe.photographs:
            fine_tune(network, self.images, self.labels, self._maps, **plan)
        else:
            part = None if recipe.trojan_mask is None else split_at_hidden_layer(network)[1]
            train(network, self.images, self.labels, part=part, **plan)
        return network

    def _honest(self, kind: str) -> nn.Sequential:
        if kind == PRETRAINED_VIT:
            return published_vit()
        if kind == PRETRAINED and self.imagenet:
            return published(self.weights)
        weights = self.cache / f"{kind}.safetensors"
        if not weights.exists():
            trained, unfinished = self._trained(kind), weights.with_suffix(".part")
            save_file({k: v.contiguous() for k, v in trained.state_dict().items()}, unfinished)
            unfinished.replace(weights)
        network = self._untrained(kind)
        network.load_state_dict(load_file(weights))
        return network.eval()

    def _trained(self, kind: str) -> nn.Sequential:
        network, rng = self._untrained(kind), np.random.default_rng(self.seed)
        if kind == PRETRAINED:
            network[-1] = new_head(network, self._maps, self.labels)
            epochs = self.effort * TUNING_EPOCHS
            fine_tune(network, self.images, self.labels, self._maps, epochs=epochs, rng=rng)
        else:
            train(network, self.images, self.labels, epochs=self.effort * BASE_EPOCHS, rng=rng)
        return network

    def _untrained(self, kind: str) -> nn.Sequential:
        torch.manual_seed(self.seed)
        if kind == PRETRAINED:
            network = published(self.weights)
            network[-1] = nn.Linear(cast(nn.Linear, network[-1]).in_features, self._classes)
            return network
        return NETWORKS[kind](self.images.shape[1:], self._classes)

    def _export(self, network: nn.Module) -> bytes:
        example = as_tensor(self.images[:2]).contiguous()
        names: dict[str, Any] = {"input_names": ["input"], "output_names": ["logits"]}
        free = {name: {0: "batch"} for name in ("input", "logits")}
        # Tracing is deprecated, but it takes a fraction of the newer exporter's time.
        with TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            file = Path(folder, "victim.onnx")
            torch.onnx.export(network, (example,), file, dynamic_axes=free, dynamo=False, **names)
            return file.read_bytes()
