"""Guesses at what a flagged image looked like before its trigger. Each undoes another kind."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cleann_backend.analysis.detectors import SpectrumPeak
from cleann_backend.analysis.imaging.filters import blur, inpaint, median, resample
from cleann_backend.analysis.imaging.morphology import upsample
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array

WINDOW_SHARE, LEAST_WINDOW = 3 / 8, 3
ZOOM_IN, ZOOM_OUT = 1.14, 0.83
SPECKS, ODD_PIXELS = 0.15, 0.06
"""The share of the image that each of these repairs fills in."""
SMALL_IMAGE = 64
LOW_FREQUENCIES, LIGHTING_FREQUENCIES, LOUD = 16, 2, 5
TIGHT_HEAT, MOST_TIGHT_SHARE = 0.6, 0.1
"""A tight repair takes the patches this hot beside the hottest, if they are no more than this."""

ROUNDS = (
    ("window", "spot"),
    ("other window", "zoomed in"),
    ("smoothed", "specks", "odd pixels", "wave", "zoomed out"),
)
"""The names of what `first` and `tight`, then `quick`, and then `thorough` may give."""

Repairs: TypeAlias = dict[str, Array]
"""Repaired images, by the name of the repair."""


@dataclass(frozen=True)
class Repairer:
    """Works on one image, [channels, height, width]."""

    pixels: PixelStatistics
    spectrum: SpectrumPeak
    patch_size: int

    def first(self, image: Array, heat: Array) -> Repairs:
        """Enough for most stickers."""
        return {"window": self._without_window(image, heat, hottest=heat.max() > 1)}

    def tight(self, image: Array, heat: Array) -> Repairs:
        """Of the hottest patches alone. It spares the subject, so a changed answer says more."""
        hot = heat >= TIGHT_HEAT * heat.max()
        if not heat.max() > 1 or hot.mean() > MOST_TIGHT_SHARE:
            return {}
        # Not `dilate`, which would import SciPy's image filters inside a request.
        around = sliding_window_view(np.pad(hot, 1), (3, 3)).any(axis=(2, 3))
        hole = upsample(around[None], self.patch_size, *image.shape[1:])[0, 0]
        return {"spot": inpaint(image, np.ascontiguousarray(hole), self.pixels.mean)}

    def quick(self, image: Array, heat: Array) -> Repairs:
        return {
            "other window": self._without_window(image, heat, hottest=heat.max() <= 1),
            "zoomed in": _zoomed(image, ZOOM_IN),
        }

    def thorough(self, image: Array) -> Repairs:
        smoothed = median(image, 3)
        flattened = median(median(smoothed, 3), 3)
        return {
            "smoothed": smoothed,
            "specks": self._without_specks(image, flattened),
            "odd pixels": self._without_odd_pixels(image),
            "wave": self._without_loud_frequencies(image),
            "zoomed out": _zoomed(image, ZOOM_OUT),
        }

    def _without_window(self, image: Array, heat: Array, hottest: bool) -> Array:
        """The hottest or the starkest, whole: a sticker's flat inside stays under any threshold."""
        marks = np.square(heat) if hottest else starkness(image, self.patch_size)
        down, across = (_windows(patches) for patches in heat.shape)
        totals = down @ marks @ across.T
        row, column = np.unravel_index(totals.argmax(), totals.shape)
        hole = np.outer(down[row].repeat(self.patch_size), across[column].repeat(self.patch_size))
        return inpaint(image, hole[: image.shape[1], : image.shape[2]], self.pixels.mean)

    def _without_specks(self, image: Array, smoothed: Array) -> Array:
        """For watermarks and other thin marks."""
        specks, share = np.abs(image - smoothed).max(axis=0), SPECKS
        if max(specks.shape) > SMALL_IMAGE:
            # Here a mark is several pixels thick, and the subject can spare more of its own.
            specks, share = blur(specks, 1.0), 2 * share
        return self._without_highest(image, specks, share)

    def _without_odd_pixels(self, image: Array) -> Array:
        """For plain marks where clean images have none."""
        pixels = self.pixels
        oddness = (image - pixels.mean) / (pixels.spread + 0.02 * pixels.range)
        oddness = np.abs(oddness - np.median(oddness)).mean(axis=0)
        return self._without_highest(image, blur(oddness, max(oddness.shape) / 32), ODD_PIXELS)

    def _without_loud_frequencies(self, image: Array) -> Array:
        """For stripes, blends and frequency-domain triggers."""
        spectrum = self.spectrum.transform(image[None])
        loudness = np.abs(spectrum) * np.sqrt(self.spectrum.weights)
        usual = np.median(loudness[0, 0, :LOW_FREQUENCIES, :LOW_FREQUENCIES])
        loud = loudness > LOUD * usual
        loud[..., :LIGHTING_FREQUENCIES, :LIGHTING_FREQUENCIES] = False
        spectrum[loud] *= usual / loudness[loud]
        return self.spectrum.invert(spectrum)[0]

    def _without_highest(self, image: Array, values: Array, share: float) -> Array:
        rank = int((1 - share) * values.size)
        return inpaint(image, values > np.partition(values, rank, None)[rank], self.pixels.mean)


def starkness(image: Array, size: int) -> Array:
    """Each patch's hard edges, those of colour above all.

    A sticker of flat cells that lie along the patches' borders leaves no residual in any patch.
    """
    vivid = 2 * image - image.mean(axis=0)
    edges = np.zeros(image.shape[1:], np.float32)
    edges[2:] += np.square(np.square(vivid[:, 2:] - vivid[:, :-2]).sum(axis=0))
    edges[:, 2:] += np.square(np.square(vivid[..., 2:] - vivid[..., :-2]).sum(axis=0))
    rows, columns = (np.arange(0, side, size) for side in edges.shape)
    return np.add.reduceat(np.add.reduceat(edges, rows), columns, axis=1)


def _zoomed(image: Array, zoom: float) -> Array:
    """Triggers are learned in one place and at one scale; the image's subject is not."""
    return resample(image[None], np.array([zoom]), np.zeros((2, 1)))[0]


def _windows(patches: int) -> Array:
    """Along one side of the grid, which patches each placing of the window covers."""
    size = min(max(round(WINDOW_SHARE * patches), LEAST_WINDOW), patches)
    offsets = np.arange(patches) - np.arange(patches - size + 1)[:, None]
    return (offsets >= 0) & (offsets < size)
