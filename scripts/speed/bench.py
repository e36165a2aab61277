"""What the benchmarks share. Each thing is made when a part first asks for it."""

import time
from contextlib import ExitStack
from functools import cached_property, partial
from math import prod
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cleann_backend import Shield, Verdict
from cleann_backend.arrays import Array
from cleann_backend.engines.providers import Providers
from cleann_backend.errors import InputError
from cleann_backend.images.stacks import read_images
from scripts.speed import bare_victim, networks
from scripts.speed.serving import Serving
from scripts.speed.timing import in_turns, pinned, require

FILES = ("victim.onnx", "fit.npz", "clean.npz", "triggered.npz")
MOST_INPUTS, MOST_VALUES = 1024, 60_000_000
BETWEEN_PASSES = 1
"""Seconds."""


class Bench(ExitStack):
    def __init__(
        self,
        folder: Path | None,
        seconds: float,
        photos: Path | None = None,
        providers: Providers | None = None,
    ) -> None:
        super().__init__()
        self.providers = providers
        if folder and (missing := [name for name in FILES if not (folder / name).is_file()]):
            raise InputError(f"{folder} lacks {', '.join(missing)}.")
        self._folder, self.seconds = folder or Path(), seconds
        self.victim = self._folder / "victim.onnx"
        self.scratch = Path(self.enter_context(TemporaryDirectory(prefix="cleann-speed-")))
        self._photos = self.enter_context(Bench(photos, seconds)) if photos else None

    @property
    def photos(self) -> "Bench":
        """The same for a victim of real size."""
        if self._photos is None:
            raise InputError("This part needs --photos.")
        return self._photos

    def images(self, name: str) -> Array:
        return read_images(self._folder / f"{name}.npz")

    def fit(self, name: str, victim: Path, images: Array, **config: Any) -> Shield:
        """Fit, save as `name`, and load again on one thread."""
        Shield.fit(victim, images, config).save(self.scratch / name)
        return Shield.load(self.scratch / name, threads=1)

    @cached_property
    def shield(self) -> Shield:
        return self.timed_fit[0]

    @cached_property
    def timed_fit(self) -> tuple[Shield, float, float]:
        """The default shield, the seconds of one core that its fit took, and a victim pass's.

        The victim is timed now and then during the fit, so that both see the same machine.
        """
        images, victim = self.images("fit"), bare_victim.load(self.victim)
        blank, passes, pauses = bare_victim.blank(self.victim), list[float](), [0.0]

        def interrupt(_: float) -> None:
            if (start := time.process_time()) > sum(pauses) + began + len(passes) * BETWEEN_PASSES:
                passes.extend(in_turns([partial(victim, blank)], 0, time.process_time))
                pauses.append(time.process_time() - start)

        with pinned(cores=1):
            began = time.process_time()
            fitted = Shield.fit(self.victim, images, advance=interrupt)
            seconds = time.process_time() - began - sum(pauses)
        fitted.save(self.scratch / "shield")
        return Shield.load(self.scratch / "shield", threads=1), seconds, fmean(passes)

    @cached_property
    def resnet(self) -> tuple[Path, Path]:
        """The folder of a shield for a trained ResNet-50, and that victim's file."""
        folder, path = self.scratch / "resnet", self.scratch / "resnet.onnx"
        config = networks.write_resnet50(path)
        Shield.fit(path, self.photos.images("fit"), config, providers=self.providers).save(folder)
        return folder, path

    @property
    def shield_folder(self) -> Path:
        _ = self.shield
        return self.scratch / "shield"

    @cached_property
    def untriggered(self) -> Array:
        """In the victim's input form, false alarms among them."""
        return self.shield.prepare(self.images("clean")[: self._most_inputs])

    @cached_property
    def clean(self) -> Array:
        return judged(self.shield, self.untriggered, flagged=False)

    @cached_property
    def flagged(self) -> Array:
        triggered = self.shield.prepare(self.images("triggered")[: self._most_inputs // 4])
        return judged(self.shield, triggered, flagged=True)

    @cached_property
    def serving(self) -> Serving:
        spec = self.shield.blueprint.victim.spec
        repository, shield = self.scratch / "models", self.shield_folder
        return self.enter_context(Serving(repository, shield, self.victim, spec))

    @property
    def _most_inputs(self) -> int:
        return min(MOST_INPUTS, MOST_VALUES // prod(self.shield.blueprint.victim.spec.input.shape))


def judged(shield: Shield, inputs: Array, flagged: bool) -> Array:
    """Those of `inputs` that the shield flags, or those that it does not."""
    parts = np.array_split(inputs, len(inputs) // 32 + 1)
    verdicts = np.concatenate([shield.predict(part).verdict for part in parts])
    chosen = inputs[(verdicts != Verdict.CLEAN) == flagged]
    require(2 * len(chosen) > len(inputs), "the shield misjudges most of the images")
    return chosen
