"""Brings the victim's input to the colours and the scale that an encoder expects."""

import numpy as np

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.victim.writer import Writer

INPUT, STEM = "cleann_witness_planes", "cleann_witness_"
LUMA = (0.299, 0.587, 0.114)


def recoloured(writer: Writer, mixing: Array, gain: Array, offset: Array) -> str:
    """`INPUT`, mixed by `to_colours`, times `gain` plus `offset`."""
    weights = (gain[:, None] * mixing[:, :-1]).astype(np.float32)
    bias = (gain * mixing[:, -1] + offset).astype(np.float32)
    if weights.shape[0] == weights.shape[1] and (np.diag(np.diag(weights)) == weights).all():
        scaled = writer.add("Mul", INPUT, np.diag(weights)[:, None, None])
        return writer.add("Add", scaled, bias[:, None, None])
    return writer.add("Conv", INPUT, weights[..., None, None], bias)


def to_colours(pixels: PixelStatistics, bgr: bool, wanted: int = 3) -> Array:
    """[wanted, channels + 1]: weights and a bias that give RGB, or grey, from 0 to 255.

    `pixels` spans black to white.
    """
    low, gain = pixels.low.ravel(), 255 / pixels.range.ravel()
    levels = np.column_stack([np.diag(gain), -low * gain])
    colours = levels[:3][:: -1 if bgr else 1] if len(levels) >= 3 else levels[[0, 0, 0]]
    return colours if wanted == 3 else np.array([LUMA]) @ colours
