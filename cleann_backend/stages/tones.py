"""What black and white are in a victim's input."""

from dataclasses import replace

import numpy as np

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.images.convert import black_and_white
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.victim.spec import VictimSpec

ROUNDING = 0.01


def tones_of(seen: PixelStatistics, preprocess: Preprocess, spec: VictimSpec) -> PixelStatistics:
    """With black as `low` and white as `high`.

    Images that came preprocessed may lie outside what `preprocess` gives. Their own ends serve.
    """
    ends = black_and_white(preprocess, np.dtype(spec.input.dtype), len(seen.low))
    black, white = (end.astype(np.float32)[:, None, None] for end in ends)
    slack = ROUNDING * (white - black)
    if (seen.low >= black - slack).all() and (seen.high <= white + slack).all():
        return replace(seen, low=black, high=white)
    return seen
