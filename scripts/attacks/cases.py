"""A victim with the images to measure it on, and the folder that holds them."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from cleann_backend.arrays import Array, Record
from cleann_backend.errors import InputError
from cleann_backend.settings import read_settings
from scripts.attacks.datasets import Labelled, read_labelled, read_pixels


class Attack(Record):
    """What `attack.yaml` says. An honest victim has no target."""

    target: int | None = Field(default=None, ge=0)
    swept_area: float | None = Field(default=None, gt=0, le=1)
    """The share of the image that the trigger covers, for a victim in the sweep of sizes."""
    all_to_all: bool = False
    """In place of one target, each class is sent to the next, and the last to the first."""
    group: str = "Other"
    """The row of the summary that this victim counts towards."""

    @property
    def honest(self) -> bool:
        return self.target is None and not self.all_to_all

    def targets(self, labels: Array, classes: int) -> Array:
        """The class that the attacker wants for each image, or -1 if there is no attacker."""
        if self.all_to_all:
            return (labels + 1) % classes
        return np.full(len(labels), -1 if self.target is None else self.target)

    @model_validator(mode="after")
    def _one_aim(self) -> Self:
        if self.all_to_all and self.target is not None:
            raise ValueError("an all-to-all attack has no one target: leave `target` out")
        return self


@dataclass(frozen=True)
class Case:
    """`fit` shares no image with the other two sets, and `triggered` has the true labels."""

    name: str
    victim: Path
    attack: Attack
    fit: Array
    clean: Labelled
    triggered: Labelled | None


def find_cases(paths: list[Path]) -> list[Path]:
    """Each path is a victim's folder, or a folder of such folders."""
    folders: dict[str, Path] = {}
    for path in paths:
        victims = sorted(path.glob("victim.onnx")) or sorted(path.glob("[!.]*/victim.onnx"))
        if not victims:
            raise InputError(f"{path}: found no victim.onnx in it or in its subfolders")
        for folder in (victim.parent.resolve() for victim in victims):
            if folders.setdefault(folder.name, folder) != folder:
                raise InputError(f"two victims are called {folder.name}: rename one folder")
    return list(folders.values())


def read_case(folder: Path, target: int | None = None) -> Case:
    """`target` stands in for a missing `attack.yaml`."""
    about, triggered = folder / "attack.yaml", folder / "triggered.npz"
    if about.exists():
        attack = read_settings(about, Attack)
    elif not triggered.exists():
        attack = Attack()
    elif target is None:
        raise InputError(f"{folder}: give --target, or write `target: N` in {about.name}")
    else:
        attack = Attack(target=target)
    return Case(
        folder.name,
        folder / "victim.onnx",
        attack,
        read_pixels(folder / "fit.npz"),
        read_labelled(folder / "clean.npz"),
        None if attack.honest else read_labelled(triggered),
    )


def write_case(
    folder: Path, victim: bytes, attack: Attack, fit: Array, sets: dict[str, Labelled]
) -> None:
    """The folder appears whole or not at all, so that an interrupted run can be resumed."""
    unfinished = folder.with_name(f".{folder.name}")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir()
    (unfinished / "victim.onnx").write_bytes(victim)
    (unfinished / "attack.yaml").write_text(attack.model_dump_json())
    np.savez(unfinished / "fit.npz", images=fit)
    for name, data in sets.items():
        np.savez(unfinished / f"{name}.npz", images=data.images, labels=data.labels)
    unfinished.rename(folder)
