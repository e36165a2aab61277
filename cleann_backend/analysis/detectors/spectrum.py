"""Triggers that live in a few frequencies of the whole image, too faint to show in any patch."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.compiled import compiled, helper
from cleann_backend.analysis.dct import dct_matrix
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.analysis.outliers import TINY
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator

SMALL = 48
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
        power_of = cls(np.ones(sample.values.shape[1:], np.float32))._power_finder()
        total = sum(power_of(image[None])[0] for image in sample.values)
        power = np.ascontiguousarray(total) / len(sample.values)
        # Grey images in three channels have no colour at all; rounding there is not a peak.
        return cls((1 / (power + 1e-7 * power.mean() + TINY)).astype(np.float32))

    def observer(self, engine: Engine) -> Operator:
        from cleann_backend.engines.cpu import pictures, spectra

        weights, (colours, down, across) = self.weights, self._bases
        if pictures.suits(*weights.shape):
            return spectra.peak_finder(weights, colours, WINDOW, QUIET)
        # Compiled code uses SciPy's BLAS, whose threads would fight NumPy's over a large image.
        if max(weights.shape) > SMALL:
            return lambda images: _large_peak(self.transform(images), weights)
        return lambda images: _small_peak(images, colours, down, across, weights)

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        return {"spectrum": evidence[:, 0]}

    def transform(self, images: Array) -> Array:
        return _along_each_axis(images, *self._bases)

    def invert(self, spectra: Array) -> Array:
        return _along_each_axis(spectra, *(basis.T for basis in self._bases))

    def _power_finder(self) -> Operator:
        from cleann_backend.engines.cpu import pictures, spectra

        if pictures.suits(*self.weights.shape):
            return spectra.power_finder(self.weights, self._bases[0])
        return lambda images: np.square(self.transform(images)) * self.weights

    @cached_property
    def _bases(self) -> tuple[Array, ...]:
        # Along the colour axis, the DCT is brightness and two opponent colours.
        channels, height, width = self.weights.shape
        return dct_matrix(channels), dct_matrix(height), dct_matrix(width)


@helper
def _along_each_axis(images: Array, colours: Array, down: Array, across: Array) -> Array:
    count, channels, height, width = images.shape
    result = np.empty(images.shape, np.float32)
    for image in range(count):
        mixed = (colours @ images[image].reshape(channels, -1)).reshape(-1, width) @ across.T
        for channel in range(channels):
            np.dot(down, mixed[channel * height : (channel + 1) * height], result[image, channel])
    return result


@helper
def _highest_peak(spectra: Array, weights: Array) -> Array:
    """[n, 1]. At the edges the window slides inward, so that it always holds as many bins."""
    count, channels, height, width = spectra.shape
    tall, wide = min(WINDOW, height), min(WINDOW, width)
    share, quiet = np.float32(1 / (tall * wide)), np.float32(QUIET)
    highest, peaks = np.empty((count, 1), np.float32), np.empty(width, np.float32)
    power = np.empty((height, width), np.float32)
    down, around = np.empty(width, np.float32), np.empty(width, np.float32)
    middle = around[wide // 2 : wide // 2 + width - wide + 1]
    for image in range(count):
        peaks[:] = 0
        for channel in range(channels):
            for y in range(height):
                for x in range(width):
                    power[y, x] = spectra[image, channel, y, x] ** 2 * weights[channel, y, x]
            for y in range(height):
                top = min(max(y - tall // 2, 0), height - tall)
                down[:], around[:] = 0, 0
                for row in range(top, top + tall):
                    for x in range(width):
                        down[x] += power[row, x]
                for step in range(wide):
                    shifted = down[step:]
                    for x in range(len(middle)):
                        middle[x] += shifted[x]
                around[: wide // 2], around[wide // 2 + len(middle) :] = middle[0], middle[-1]
                for x in range(width):
                    peak = power[y, x] / ((around[x] - power[y, x]) * share + quiet)
                    peaks[x] = np.maximum(peaks[x], peak)
        highest[image] = peaks.max()
    return highest


_large_peak = compiled(4, 3, layout="C")(_highest_peak)


@compiled(4, 2, 2, 2, 3, layout="C")
def _small_peak(images: Array, colours: Array, down: Array, across: Array, weights: Array) -> Array:
    return _highest_peak(_along_each_axis(images, colours, down, across), weights)
