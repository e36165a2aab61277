"""A folder of trained victims, which later runs add to."""

import hashlib
from dataclasses import dataclass
from typing import cast

import numpy as np

from cleann_backend.errors import InputError
from scripts.attacks.cases import Attack, write_case
from scripts.attacks.catalogue import RECIPES, Recipe
from scripts.attacks.datasets import Labelled
from scripts.attacks.poisoning import Backdoor
from scripts.attacks.triggers import Trigger
from scripts.attacks.workshop import Workshop

CLEAN_IMAGES, TRIGGERED_IMAGES = 2000, 500
TRIGGERED_PHOTOGRAPHS = 300


@dataclass(frozen=True)
class Stock:
    workshop: Workshop
    test: Labelled
    fit_images: int

    def open(self) -> None:
        """Make the folder, or check that what it holds was made from the same data and options."""
        if len(self.test.labels) < 2 * self.fit_images:
            raise InputError(
                f"there are {len(self.test.labels)} test images, and {self.fit_images} are set "
                "aside for fitting: give at least twice as many, or lower --fit-images"
            )
        if len(np.unique(self.workshop.labels)) < 3:
            raise InputError("a source-specific backdoor needs training images of three classes")
        folder, origin = self.workshop.cache, self._origin()
        record = folder / "origin.sha256"
        if record.exists() and record.read_text() != origin:
            raise InputError(f"{folder} was made from other data or options: choose another --out")
        folder.mkdir(parents=True, exist_ok=True)
        record.write_text(origin)

    def has(self, name: str) -> bool:
        return (self.workshop.cache / name).exists()

    def add(self, name: str) -> None:
        victim, backdoor = self.workshop.build(name)
        order = np.random.default_rng(self.workshop.seed).permutation(len(self.test.labels))
        fit, rest = self.test[order[: self.fit_images]], self.test[order[self.fit_images :]]
        sets, attack = {"clean": rest[:CLEAN_IMAGES]}, _described(RECIPES[name], backdoor)
        if backdoor is not None:
            most = TRIGGERED_PHOTOGRAPHS if RECIPES[name].photographs else TRIGGERED_IMAGES
            carriers = rest[backdoor.carriers(rest.labels)][-most:]
            if not len(carriers.labels):
                raise InputError(f"{name}: the test set has no image that this attack could hijack")
            sets["triggered"] = Labelled(backdoor.trigger.stamp(carriers.images), carriers.labels)
        write_case(self.workshop.cache / name, victim, attack, fit.images, sets)

    def _origin(self) -> str:
        shop = self.workshop
        digest = hashlib.sha256(repr((shop.seed, shop.effort, self.fit_images)).encode())
        for array in shop.images, shop.labels, self.test.images, self.test.labels:
            digest.update(np.ascontiguousarray(array).data)
        if shop.weights is not None:
            digest.update(shop.weights.read_bytes())
        if shop.imagenet:
            digest.update(b"imagenet")
        return digest.hexdigest()


def _described(recipe: Recipe, backdoor: Backdoor | None) -> Attack:
    if backdoor is None or recipe.all_to_all:
        return Attack(all_to_all=recipe.all_to_all, group=recipe.group)
    area = float(np.mean(cast(Trigger, backdoor.trigger).keep < 1)) if recipe.swept else None
    return Attack(target=backdoor.target, swept_area=area, group=recipe.group)
