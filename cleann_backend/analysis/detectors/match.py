"""A matched filter for each trigger that `learn-trigger` has seen."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.detectors.spectrum import SpectrumPeak
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator

SIGNIFICANCE = 2.0
"""A template keeps a pixel whose squared mean passes this many times that mean's variance."""


@dataclass(frozen=True)
class TriggerMatch:
    """A trigger counts only on an input that is given its target class."""

    name: ClassVar[str] = "match"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"trigger": 0.1}

    weights: Array
    """Those of the shield's `SpectrumPeak`."""
    templates: Array
    """A row for each trigger, scaled so that its threshold is 1."""
    targets: Array

    @property
    def width(self) -> int:
        return len(self.targets)

    def observer(self, engine: Engine) -> Operator:
        # Rows as long as an image are beyond any overlay, and one product costs little.
        return lambda images: np.array([self.templates @ row for row in self.texture(images)])

    def judge(self, evidence: Array, logits: Array, engine: Engine | None = None) -> Arrays:
        return {"trigger": best_aimed(evidence, logits, self.targets)}

    def texture(self, images: Array) -> Array:
        """Rows in which clean images are white noise, clipped so that their edges do not rule."""
        spectra = self._spectrum.transform(images) * self._whitening
        rows = self._spectrum.invert(spectra).reshape(len(images), -1)
        return np.clip(rows / (np.abs(rows).mean(axis=1, keepdims=True) + np.float32(TINY)), -1, 1)

    @cached_property
    def _spectrum(self) -> SpectrumPeak:
        return SpectrumPeak(self.weights)

    @cached_property
    def _whitening(self) -> Array:
        return np.sqrt(self.weights)


def best_aimed(matches: Array, logits: Array, targets: Array) -> Array:
    """Each input's highest match among the triggers whose target is the victim's class for it."""
    return (matches * aims_at(targets, logits.argmax(axis=1)[:, None])).max(axis=1)


def template_of(textures: Array) -> Array:
    """What the rows share, at unit length."""
    mean, doubt = textures.mean(axis=0), textures.var(axis=0) / len(textures)
    shared = mean * np.maximum(1 - SIGNIFICANCE * doubt / (mean**2 + np.float32(TINY)), 0)
    return shared / (np.linalg.norm(shared) + np.float32(TINY))
