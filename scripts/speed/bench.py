"""What the benchmarks share. Each thing is made when a part first asks for it."""

import time
from contextlib import ExitStack
from functools import cached_property
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from cleann_backend import Shield, Verdict
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images.stacks import read_images
from scripts.speed.serving import Serving
from scripts.speed.timing import pinned, require

FILES = ("victim.onnx", "fit.npz", "clean.npz", "triggered.npz")
MOST_INPUTS, MOST_VALUES = 1024, 60_000_000


class Bench(ExitStack):
    def __init__(self, folder: Path | None, seconds: float, photos: Path | None = None) -> None:
        super().__init__()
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
    def timed_fit(self) -> tuple[Shield, float]:
        """The default shield, and the seconds of one core that its fit took."""
        images = self.images("fit")
        with pinned(cores=1):
            start = time.process_time()
            shield = self.fit("shield", self.victim, images)
            return shield, time.process_time() - start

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
