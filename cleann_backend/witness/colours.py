"""Brings the victim's input to the colours and the scale that an encoder expects."""

import numpy as np

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array

LUMA = (0.299, 0.587, 0.114)


def scaled(colours: Array, gain: Array, offset: Array) -> Array:
    """A mixing that gives these colours times `gain`, plus `offset`."""
    return np.column_stack([gain[:, None] * colours[:, :-1], gain * colours[:, -1] + offset])


def mixed(planes: Array, mixing: Array) -> Array:
    """`mixing` has a row of weights and a bias for each channel of the result."""
    weights, bias = np.hsplit(mixing.astype(np.float32), [-1])
    if weights.shape[0] == weights.shape[1] and (np.diag(np.diag(weights)) == weights).all():
        return planes * np.diag(weights)[:, None, None] + bias[:, None]
    values = weights @ planes.reshape(*planes.shape[:2], -1) + bias
    return values.reshape(len(planes), -1, *planes.shape[2:])


def to_colours(pixels: PixelStatistics, bgr: bool, wanted: int = 3) -> Array:
    """[wanted, channels + 1]: weights and a bias that give RGB, or grey, from 0 to 255.

    `pixels` spans black to white.
    """
    low, gain = pixels.low.ravel(), 255 / pixels.range.ravel()
    levels = np.column_stack([np.diag(gain), -low * gain])
    colours = levels[:3][:: -1 if bgr else 1] if len(levels) >= 3 else levels[[0, 0, 0]]
    return colours if wanted == 3 else np.array([LUMA]) @ colours
