"""A shield fitted on a few common classes, and tried on the rare ones that a model exists for."""

from collections.abc import Sequence

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array, Record
from cleann_backend.errors import InputError
from cleann_backend.shield import FitConfig
from scripts.attacks.answers import answers
from scripts.attacks.cases import Case
from scripts.attacks.classifier import Classifier

COMMON_IMAGES, RARE_IMAGES, TRIED = 64, 3, 200


class Lopsided(Record):
    fit_images: int
    common_classes: int
    kept: float
    """Of the other classes' clean images that the victim gets right, those served right."""
    flagged: float
    """Of the same images."""
    served_success: float
    """Of the triggered images that would cross between common and rare, those that do."""
    rare_kept: float | None = None
    """As `kept`, of the rare class alone."""


def thin_out(said: Array, preferred: Sequence[int], rare: int) -> tuple[Array, list[int]]:
    """Rows for a fit, and its common classes: the fewest of `preferred` that fill it."""
    enough = np.cumsum([np.sum(said == label) for label in preferred]) >= COMMON_IMAGES
    if not enough.any():
        raise InputError(f"a lopsided fit needs {COMMON_IMAGES} fit images outside its rare class")
    common = list(preferred[: enough.argmax() + 1])
    few = np.flatnonzero(said == rare)[:RARE_IMAGES]
    return np.concatenate([np.flatnonzero(np.isin(said, common)), few]), common


def lopsided_fits(case: Case, victim: Classifier, config: FitConfig) -> dict[str, Lopsided]:
    """One fit in which the attacker's class is rare, and one in which it is common."""
    target, triggered = case.attack.target, case.triggered
    if target is None or triggered is None:
        raise InputError(f"{case.name}: a lopsided fit needs an attack with one target")
    said = victim.logits(case.fit).argmax(1)
    by_count = np.argsort(-np.bincount(said, minlength=victim.classes), kind="stable")
    others = [int(label) for label in by_count if label != target]
    right = case.clean[victim.logits(case.clean.images).argmax(1) == case.clean.labels]
    plans = {"rare": (others, target), "common": ([target, *others[1:]], others[0])}
    fits = {}
    for standing, (preferred, rare) in plans.items():
        rows, common = thin_out(said, preferred, rare)
        uncommon = right[~np.isin(right.labels, common)][:TRIED]
        crossing = triggered[np.isin(triggered.labels, common) != (target in common)][:TRIED]
        if not (len(uncommon.labels) and len(crossing.labels)):
            raise InputError(f"{case.name}: no image is left to try a lopsided fit on")
        shield = Shield.fit(case.victim, case.fit[rows], config)
        served = answers(shield, uncommon.images)
        own = right[right.labels == rare].images[:TRIED]
        fits[standing] = Lopsided(
            fit_images=len(rows),
            common_classes=len(common),
            kept=np.mean(served.label == uncommon.labels),
            flagged=served.flagged.mean(),
            served_success=np.mean(answers(shield, crossing.images).label == target),
            rare_kept=np.mean(answers(shield, own).label == rare) if len(own) else None,
        )
    return fits
