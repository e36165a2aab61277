"""From whatever the user calls a victim to its two halves, tried on the fit images."""

from collections import Counter
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.images import Images, Preprocess, to_input
from cleann_backend.shield.fitting.preprocessing import (
    SCALING,
    check_scaling,
    states_all,
    with_published,
)
from cleann_backend.stages.config import FitConfig
from cleann_backend.victim import Victim, VictimGraph, VictimOptions, load_victim, split
from cleann_backend.victim.cutting.taps import with_features_as_taps, with_taps
from cleann_backend.victim.reading import published
from cleann_backend.victim.reading.huggingface import read_hub_folder

SAMPLES, LOOKED_AT = 4, 32


class Opened(NamedTuple):
    graph: VictimGraph
    samples: Array
    """The first few images, as its input."""
    config: FitConfig
    """With any preprocessing that the victim's makers published."""
    note: str | None


def read_victim(source: Any, images: Images, config: FitConfig, trust: bool) -> Opened:
    given, wanted = config.preprocess, not states_all(config.preprocess)
    found = _published_beside(source) if wanted else None
    example = _example_shape(images, with_published(given, found)[0], config.victim)
    graph = load_victim(source, config.victim, trust, example)
    if wanted:
        found = found or published.inside(graph.metadata, "the victim's metadata")
    preprocess, note = with_published(given, found, graph)
    spec = _at_usual_size(graph, images, preprocess)
    samples = to_input(images[:SAMPLES], preprocess, spec, graph.layout)
    return Opened(graph, samples, config.model_copy(update={"preprocess": preprocess}), note)


def open_victim(
    source: Any, images: Images, config: FitConfig, trust: bool, only_output: str | None = None
) -> tuple[Victim, FitConfig]:
    """And `config`, with any preprocessing that the victim's makers published.

    Given the name of its `only_output`, nothing inside the victim is read.
    """
    given = config.preprocess
    graph, samples, config, note = read_victim(source, images, config, trust)
    traits = config.traits
    options = config.victim.model_copy(update={"split_at": only_output or config.victim.split_at})
    victim = split(
        graph,
        samples,
        options,
        widest=traits.widest_features,
        every_output=True,
        denoised=traits.denoises,
    )
    victim = replace(victim, spec=victim.spec.with_notes(note))
    if given.model_fields_set.isdisjoint(SCALING):
        check_scaling(victim, images, config.preprocess)
    if traits.taps_layers:
        victim = with_features_as_taps(victim) if only_output else with_taps(victim, samples)
    return victim, config


def _published_beside(source: Any) -> published.Published | None:
    if not isinstance(source, str | PathLike):
        return None
    if not (path := Path(source)).is_dir():
        return published.beside(path)
    if hub := read_hub_folder(path):
        return published.beside(hub.path / "*")
    # No other victim needs Triton's client.
    from cleann_backend.victim.reading.model_folder import read_model_folder

    folder = read_model_folder(path).to_fit()
    parameters = {key: value.string_value for key, value in folder.config.parameters.items()}
    found = published.beside(folder.model_file()) or published.beside(
        path / str(folder.version) / "*"
    )
    return found or published.inside(parameters, str(path / "config.pbtxt"))


def _at_usual_size(graph: VictimGraph, images: Images, preprocess: Preprocess) -> TensorSpec:
    """The commonest size fixes one that the victim leaves free."""
    count = min(LOOKED_AT, len(images)) if -1 in graph.input.shape else 1
    inputs = (
        to_input(images[at : at + 1], preprocess, graph.input, graph.layout) for at in range(count)
    )
    [(shape, _)] = Counter(batch.shape[1:] for batch in inputs).most_common(1)
    return graph.input.model_copy(update={"shape": shape})


def _example_shape(
    images: Images, preprocess: Preprocess, options: VictimOptions
) -> tuple[int, ...] | None:
    """Channels, height and width, which a PyTorch victim or a flat input does not state."""
    some = [np.asarray(images[index]) for index in range(LOOKED_AT)]
    first = some[0]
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
    elif first.ndim == 3 and options.layout == "NHWC":
        first = first.transpose(2, 0, 1)
    return first.shape if 1 <= first.ndim <= 3 else None
