"""From whatever the user calls a victim to its two halves, tried on the fit images."""

from typing import Any

import numpy as np

from cleann_backend.arrays import TensorSpec
from cleann_backend.images import Images, to_input
from cleann_backend.stages.config import FitConfig
from cleann_backend.victim import Victim, load_victim, split
from cleann_backend.victim.splitting import WIDEST
from cleann_backend.victim.taps import with_features_as_taps, with_taps

SAMPLES, LOOKED_AT = 4, 32
WIDEST_DENOISED = 32_768
"""The paper's denoising cannot act on pooled features, so it is worth a slower fit."""


def open_victim(
    source: Any, images: Images, config: FitConfig, trust: bool, only_output: str | None = None
) -> Victim:
    """Given the name of its `only_output`, nothing inside the victim is read."""
    graph = load_victim(source, config.victim, trust, _example_shape(images, config))
    # The first image fixes a free size, and the others are brought to it.
    first = to_input(images[:1], config.preprocess, graph.input, graph.layout)
    sized = graph.input.model_copy(update={"shape": first.shape[1:]})
    samples = to_input(images[:SAMPLES], config.preprocess, sized, graph.layout)
    widest = WIDEST_DENOISED if config.paper else WIDEST
    options = config.victim.model_copy(update={"split_at": only_output or config.victim.split_at})
    victim = split(graph, samples, options, widest=widest, every_output=True, denoised=config.paper)
    if config.paper:
        return victim
    return with_features_as_taps(victim) if only_output else with_taps(victim, samples)


def _example_shape(images: Images, config: FitConfig) -> tuple[int, ...] | None:
    """Channels, height and width, which a PyTorch victim or a flat input does not state."""
    some = [np.asarray(images[index]) for index in range(LOOKED_AT)]
    first, preprocess = some[0], config.preprocess
    if first.dtype == np.uint8 and first.ndim in (2, 3):
        # A folder of colour photographs may well start with a grey one.
        depths = [
            len(preprocess.mean),
            len(preprocess.std),
            *(np.atleast_3d(i).shape[2] for i in some),
        ]
        free = TensorSpec(
            name="image", dtype="float32", shape=(3 if max(depths) >= 3 else 1, -1, -1)
        )
        first = to_input(images[:1], preprocess, free, "NCHW")[0]
    elif first.ndim == 3 and config.victim.layout == "NHWC":
        first = first.transpose(2, 0, 1)
    return first.shape if 1 <= first.ndim <= 3 else None
