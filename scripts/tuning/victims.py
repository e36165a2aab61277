"""The victims that the policy is fitted on. The benchmark's have other seeds."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Batch:
    """Victims from `scripts.attacks.catalogue`, trained on one data set with one seed."""

    data: str
    seed: int
    names: tuple[str, ...]
    fit_images: int = 400
    side: int | None = None
    effort: float = 1.0

    @property
    def photographs(self) -> bool:
        return self.names[0].startswith("photo-")


SIGNS = (
    *("honest", "square", "coloured-patch", "blend", "adaptive-blend", "one-source"),
    *("frequency", "splice", "matched", "sinusoid", "warp-noise-mode"),
)
BATCHES = (
    Batch("gtsrb", 11, SIGNS, fit_images=430),
    Batch("cifar10", 12, ("square", "blend", "sinusoid"), fit_images=500, effort=2.0),
    Batch("mnist", 13, ("square", "blend"), fit_images=500, side=28),
    Batch("flowers", 14, ("photo-blend", "photo-sticker", "photo-reflection")),
    Batch("clothes", 15, ("photo-filter", "photo-mark")),
    Batch("imagenet", 16, ("photo-trojannet", "photo-trojannet-sticker")),
)
