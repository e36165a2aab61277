"""Triggers that live in a few frequencies of the whole image, too faint to show in any patch."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.analysis.imaging.dct import dct_matrix
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator, along_each_axis

WINDOW = 7
"""A frequency's neighbours are the others in a square of this many a side."""
QUIET = 0.05
"""The share of the usual power that every neighbourhood is taken to have at least."""


@dataclass(frozen=True)
class SpectrumPeak:
    """The highest bin of the image's DCT, in opponent colours, against the bins around it."""

    name: ClassVar[str] = "spectrum"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"spectrum": 0.02}
    width: ClassVar[int] = 1

    weights: Array
    """One over each bin's mean power in clean images."""

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        unweighted = cls(np.ones(sample.values.shape[1:], np.float32))
        power_of = recipe.engine.spectrum_power(unweighted.weights, unweighted._bases)
        total = sum(power_of(image[None])[0] for image in sample.values)
        power = np.ascontiguousarray(total) / len(sample.values)
        # Grey images in three channels have no colour at all; rounding there is not a peak.
        return cls((1 / (power + 1e-7 * power.mean() + TINY)).astype(np.float32))

    def observer(self, engine: Engine) -> Operator:
        return engine.spectrum_peak(self.weights, self._bases, WINDOW, QUIET)

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        return {"spectrum": evidence[:, 0]}

    def transform(self, images: Array) -> Array:
        return along_each_axis(images, *self._bases)

    def invert(self, spectra: Array) -> Array:
        return along_each_axis(spectra, *(basis.T for basis in self._bases))

    @cached_property
    def _bases(self) -> tuple[Array, ...]:
        # Along the colour axis, the DCT is brightness and two opponent colours.
        channels, height, width = self.weights.shape
        return dct_matrix(channels), dct_matrix(height), dct_matrix(width)
