"""The detectors by which format 2 recognised learned triggers in the image. None is made now."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.detectors import SpectrumPeak, TriggerDetector
from cleann_backend.analysis.imaging.pixels import gamuts_of
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Engine, Operator


@dataclass(frozen=True)
class TriggerMatch(TriggerDetector):
    """A matched filter for each pattern."""

    name: ClassVar[str] = "match"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"trigger": 0.1}
    rows: ClassVar[tuple[str, ...]] = ("templates",)

    weights: Array
    """Those of the shield's `SpectrumPeak`."""
    templates: Array
    """Each is scaled so that its threshold is 1."""

    def observer(self, engine: Engine) -> Operator:
        # Rows as long as an image are beyond any overlay, and one product costs little.
        return lambda images: np.array([self.templates @ row for row in self._texture(images)])

    def _texture(self, images: Array) -> Array:
        """Rows in which clean images are white noise, clipped so that their edges do not rule."""
        spectra = self._spectrum.transform(images) * np.sqrt(self.weights)
        rows = self._spectrum.invert(spectra).reshape(len(images), -1)
        return np.clip(rows / (np.abs(rows).mean(axis=1, keepdims=True) + np.float32(TINY)), -1, 1)

    @cached_property
    def _spectrum(self) -> SpectrumPeak:
        return SpectrumPeak(self.weights)


@dataclass(frozen=True)
class TintMatch(TriggerDetector):
    """Knows each colour filter by the gamut that it leaves an image."""

    name: ClassVar[str] = "tint"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"tint": 0.5}
    rows: ClassVar[tuple[str, ...]] = ("laws", "thresholds")

    span: Array
    """The range of the shield's `PixelStatistics`."""
    laws: Array
    """Two gaussians, of clean gamuts and of filtered ones: a mean, and the rows that whiten."""
    thresholds: Array

    def observer(self, engine: Engine) -> Operator:
        def similarity(images: Array) -> Array:
            gamuts = gamuts_of(images, self.span)
            near = np.column_stack([_nearness(gamuts, laws) for laws in self.laws])
            return np.exp(near - self.thresholds)

        return similarity


def _nearness(gamuts: Array, laws: Array) -> Array:
    """How much likelier each is by the second gaussian than by the first, as a logarithm.

    Both are given Student's heavy tails, so a gamut that is far from either does not count.
    """
    clean, filtered = (
        np.square(((gamuts - gaussian[0])[:, None] * gaussian[1:]).sum(axis=2)).mean(axis=1)
        for gaussian in laws
    )
    return np.log1p(clean) - np.log1p(filtered)
