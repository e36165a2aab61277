"""The victims that the policy is fitted on. The benchmark's have other seeds."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from scripts.attacks.cases import Case
from scripts.attacks.catalogue import RECIPES
from scripts.tuning import plans
from scripts.tuning.plans import Plan


@dataclass(frozen=True)
class Batch:
    """Victims from `scripts.attacks.catalogue`, trained on one data set with one seed."""

    data: str
    seed: int
    names: tuple[str, ...]
    fit_images: int = 400
    side: int | None = None
    effort: float = 1.0
    lopsided: int = 1
    """So many of the first victims are also tried with lopsided fits."""
    sparse: tuple[str, ...] = ()
    """These are also fitted on few images, with and without `honest-plain` as a second model."""

    def plans(self, case: Case) -> Iterator[Plan]:
        yield plans.usual(case)
        if case.name in self.names[: self.lopsided]:
            yield from plans.lopsided(case)
        if case.name in self.sparse:
            yield from plans.sparse(case, case.victim.parents[1] / "honest-plain" / "victim.onnx")

    def train(self, data: Path, out: Path) -> None:
        from scripts.attacks.__main__ import train

        train(
            data / f"{self.data}-train.npz",
            data / f"{self.data}-test.npz",
            out / self.data,
            only=list(self.names),
            side=self.side,
            fit_images=self.fit_images,
            effort=self.effort,
            seed=self.seed,
            photographs=RECIPES[self.names[0]].photographs,
            imagenet=self.data == "imagenet",
        )


SIGNS = (
    *("square", "coloured-patch", "blend", "adaptive-blend", "one-source", "frequency"),
    *(
        "splice",
        "matched",
        "sinusoid",
        "warp-noise-mode",
        "honest",
        "all-to-all",
        "composite",
        "honest-plain",
    ),
)
BATCHES = (
    Batch(
        "gtsrb",
        11,
        SIGNS,
        fit_images=430,
        lopsided=7,
        sparse=("square", "blend", "splice", "matched"),
    ),
    Batch("cifar10", 12, ("square", "blend", "sinusoid"), fit_images=500, effort=2.0, lopsided=2),
    Batch("mnist", 13, ("square", "blend", "badnets-04"), fit_images=500, side=28, lopsided=3),
    Batch("flowers", 14, ("photo-sticker", "photo-blend", "photo-reflection", "photo-splice")),
    Batch("clothes", 15, ("photo-filter",)),
    Batch(
        "imagenet",
        16,
        ("photo-trojannet",),
        lopsided=0,
    ),
)
