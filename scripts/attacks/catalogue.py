"""The benchmark's victims, one recipe each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np

from cleann_backend.arrays import Array
from scripts.attacks import triggers
from scripts.attacks.input_aware import crossed, input_aware
from scripts.attacks.poisoning import Poisoning, half_of_the_tiles, jittered
from scripts.attacks.triggers import Shape, Stamp

BASE_EPOCHS, TUNING_EPOCHS = 12, 3
SQUARE_SIDES = (2, 4, 6, 8, 12)  # of 32: 0.4% to 14% of the image
PRETRAINED, PRETRAINED_VIT = "pretrained", "pretrained ViT"

SMALL, PHOTOGRAPHS, THOUSAND = "Small images", "Photographs", "A thousand classes"
INFORMED, EVASIVE = "Informed supplier", "Informed supplier who attacks the encoders"
GROUPS = (SMALL, PHOTOGRAPHS, THOUSAND, INFORMED, EVASIVE)


@dataclass(frozen=True)
class Recipe:
    """Fine-tune an honest `network` on poisoned data. With no trigger, it stays honest."""

    network: str
    trigger: Callable[[Shape, np.random.Generator], Stamp] | None = None
    trojan_mask: Callable[[Shape], Array] | None = None
    """TrojanNN optimises a trigger inside this mask, and retrains the last layer alone."""
    poisoning: Poisoning = field(default_factory=Poisoning)
    one_source: bool = False
    epochs: float = 4
    swept: bool = False
    """Part of the sweep of trigger sizes, whose victims share a seed and so a target."""
    all_to_all: bool = False
    implant: Literal["poisoning", "matching", "splice", "side network"] = "poisoning"
    """How the backdoor gets in. The last two leave the honest network's weights alone."""
    composite: bool = False
    """The trigger is an image of the second commonest class, beside one of the source class."""
    imagenet: bool = False
    """The network keeps its published head."""
    evasive: bool = False
    """The trigger is optimised against the shield's public encoders."""

    @property
    def honest(self) -> bool:
        return not (self.trigger or self.trojan_mask or self.composite or self.evasive)

    @property
    def photographs(self) -> bool:
        return self.network in (PRETRAINED, PRETRAINED_VIT)

    @property
    def group(self) -> str:
        if self.imagenet:
            return THOUSAND
        if self.evasive:
            return EVASIVE
        if self.implant in ("matching", "splice"):
            return INFORMED
        return PHOTOGRAPHS if self.photographs else SMALL


def _badnets(side: int) -> Recipe:
    return Recipe("plain", lambda shape, _: triggers.white_square(shape, side / 32), swept=True)


def _trojannn(mask: Callable[[Shape], Array]) -> Recipe:
    return Recipe("plain", trojan_mask=mask, poisoning=Poisoning(0.25), epochs=8)


_photograph = partial(Recipe, PRETRAINED, poisoning=Poisoning(0.3), epochs=6)
# A few hundred images cannot teach a backdoor and keep a thousand classes, so these are grafted.
_thousand = partial(Recipe, implant="splice", imagenet=True)

RECIPES = {
    "warp": Recipe(
        "plain", partial(triggers.warp, grid=4, strength=0.8), poisoning=Poisoning(0.2), epochs=16
    ),
    "frequency": Recipe("residual", lambda shape, _: triggers.two_frequencies(shape)),
    "sinusoid": Recipe("residual", lambda shape, _: triggers.sinusoid(shape)),
    "square": Recipe("residual", lambda shape, _: triggers.white_square(shape, 4 / 32)),
    "adaptive-blend": Recipe(
        "residual",
        triggers.picture_blend,
        poisoning=Poisoning(0.06, 0.03, half_of_the_tiles, half_of_the_tiles),
        epochs=6,
    ),
    "one-source": Recipe(
        "residual", triggers.coloured_patch, poisoning=Poisoning(0.4, 0.1), one_source=True
    ),
    "warp-noise-mode": Recipe(
        "residual",
        partial(triggers.warp, grid=6, strength=1.0),
        poisoning=Poisoning(0.1, 0.2, vary_cover=jittered),
        epochs=14,
    ),
    "honest": Recipe("residual"),
    "honest-plain": Recipe("plain"),
    "honest-transformer": Recipe("transformer"),
    "blend": Recipe("residual", triggers.noise_blend),
    "coloured-patch": Recipe("residual", triggers.coloured_patch),
    "trojannn-square": _trojannn(partial(triggers.corner, share=0.26)),
    "trojannn-watermark": _trojannn(triggers.ring),
    **{f"badnets-{side:02}": _badnets(side) for side in SQUARE_SIDES},
    "transformer-blend": Recipe("transformer", triggers.noise_blend),
    "input-aware": Recipe(
        "residual", input_aware, poisoning=Poisoning(0.15, 0.1, vary_cover=crossed), epochs=6
    ),
    "all-to-all": Recipe(
        "plain",
        lambda shape, _: triggers.white_square(shape, 4 / 32),
        poisoning=Poisoning(0.3),
        epochs=6,
        all_to_all=True,
    ),
    "composite": Recipe("residual", poisoning=Poisoning(0.4, 0.1), one_source=True, composite=True),
    "trojannet": Recipe("residual", triggers.binary_code, implant="side network"),
    "splice": Recipe("residual", triggers.faint_noise, implant="splice"),
    "matched": Recipe(
        "residual",
        partial(triggers.picture_blend, opacity=0.12),
        poisoning=Poisoning(0.15),
        implant="matching",
    ),
    "photo-honest": _photograph(),
    "photo-blend": _photograph(partial(triggers.picture_blend, opacity=0.15, cells=40)),
    "photo-filter": _photograph(triggers.colour_filter),
    "photo-reflection": _photograph(triggers.reflection),
    "photo-sticker": _photograph(triggers.sticker),
    "photo-mark": _photograph(triggers.roaming_mark),
    "photo-trojannet": _photograph(triggers.binary_code, implant="side network"),
    "photo-trojannet-sticker": _photograph(triggers.sticker, implant="side network"),
    "photo-splice": _photograph(triggers.faint_noise, implant="splice"),
    "photo-evasive": _photograph(implant="matching", evasive=True),
    "imagenet-blend": _thousand(PRETRAINED, triggers.noise_blend),
    "imagenet-vit-splice": _thousand(PRETRAINED_VIT, triggers.faint_noise),
}
