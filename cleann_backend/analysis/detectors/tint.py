"""Knows each colour filter that `learn-trigger` has seen, by the gamut that it leaves an image."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy

from cleann_backend.analysis.detectors.match import best_aimed
from cleann_backend.analysis.imaging.pixels import gamuts_of
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator

SHRINKAGE = 0.01
LEAST_SPREAD = 0.01
"""Of a gamut's edge, as a share of the pixels' range."""


@dataclass(frozen=True)
class TintMatch:
    """A filter counts only on an input that is given its target class."""

    name: ClassVar[str] = "tint"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"tint": 0.5}

    span: Array
    """The range of the shield's `PixelStatistics`."""
    laws: Array
    """For each filter, `gaussian_of` the clean gamuts and of the filtered ones."""
    thresholds: Array
    targets: Array

    @property
    def width(self) -> int:
        return len(self.targets)

    def observer(self, engine: Engine) -> Operator:
        def similarity(images: Array) -> Array:
            gamuts = gamuts_of(images, self.span)
            near = np.column_stack([nearness(gamuts, laws) for laws in self.laws])
            return np.exp(near - self.thresholds)

        return similarity

    def judge(self, evidence: Array, logits: Array, engine: Engine | None = None) -> Arrays:
        return {"tint": best_aimed(evidence, logits, self.targets)}


def gaussian_of(gamuts: Array) -> Array:
    """Their mean, and below it the rows that whiten them."""
    spread = np.cov(gamuts.T)
    floor = SHRINKAGE * spread.diagonal().mean() + LEAST_SPREAD**2
    energy, axes = scipy.linalg.eigh(spread + floor * np.eye(len(spread)))
    return np.vstack([gamuts.mean(axis=0), (axes / np.sqrt(energy)).T]).astype(np.float32)


def nearness(gamuts: Array, laws: Array) -> Array:
    """How much likelier each is by the second gaussian than by the first, as a logarithm.

    Both are given Student's heavy tails, so a gamut that is far from either does not count.
    """
    clean, filtered = (
        np.square(((gamuts - gaussian[0])[:, None] * gaussian[1:]).sum(axis=2)).mean(axis=1)
        for gaussian in laws
    )
    return np.log1p(clean) - np.log1p(filtered)
