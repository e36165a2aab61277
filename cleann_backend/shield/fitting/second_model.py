"""Reads a second model, and finds out on the fit images whether it has the victim's classes."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from cleann_backend.analysis.detectors import Sample
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess
from cleann_backend.images.scalings import USUAL_SCALINGS
from cleann_backend.shield.fitting.opening import read_victim
from cleann_backend.shield.fitting.preprocessing import SCALING
from cleann_backend.stages import Runtime
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.second_model import SecondModel, as_pixels, in_order
from cleann_backend.victim import VictimSpec, split

IMAGES_TRIED = 100
LEAST_AGREEMENT, MOST_LUCK = 1 / 3, 1e-3


def read_second_model(
    config: FitConfig, trust: bool, victim: VictimSpec, images: Sample, colours: Array
) -> SecondModel:
    """Where nothing says how its pixels are scaled, the way that agrees best is taken."""
    path, images = Path(config.second_model or ""), images[:IMAGES_TRIED]
    own = FitConfig(preprocess=config.second_model_preprocess)
    try:
        graph, samples, own, _ = read_victim(path, as_pixels(images.values, colours), own, trust)
        network = split(graph, samples)
    except InputError as error:
        raise InputError(f"The second model, which is read as a victim is: {error}") from error
    spec, labels = network.spec, images.logits.argmax(axis=1)
    if spec.source_sha256 == victim.source_sha256 or (
        spec.fingerprint and spec.fingerprint == victim.fingerprint
    ):
        raise InputError(f"The second model, {path}, is the victim itself. It must be another.")
    if not (
        orders := class_orders(spec.classes, victim.classes, spec.class_names, victim.class_names)
    ):
        raise InputError(
            f"The second model, {path}, has {spec.classes:,} classes, and the victim has "
            f"{victim.classes:,}. It must have the same ones."
        )
    trials = []
    for preprocess in _preprocessings(own.preprocess, config.preprocess, spec):
        model = SecondModel(path.name, network, preprocess, colours, np.arange(spec.classes))
        logits = np.nan_to_num(model.listener(images.values.shape[2:], Runtime.of())(images.values))
        for columns in orders:
            named = in_order(logits, columns).argmax(axis=1)
            trials.append((named, replace(model, columns=columns)))
    named, model = max(trials, key=lambda trial: np.sum(trial[0] == labels))
    if not has_same_classes(named, labels):
        raise InputError(
            f"The second model, {path}, names the victim's class for "
            f"{np.mean(named == labels):.0%} of the fit images, in {len(set(labels))} classes, "
            "which does not show that it has the same ones. Check their order, and "
            "second_model_preprocess."
        )
    return model


def class_orders(
    theirs: int, ours: int, their_names: tuple[str, ...] = (), our_names: tuple[str, ...] = ()
) -> list[Array]:
    """The ways in which their classes may stand for ours: each gives their number for each."""
    if our_names and sorted(set(their_names)) == sorted(our_names):
        return [np.array([their_names.index(name) for name in our_names])]
    if theirs == ours:
        return [np.arange(ours)]
    # One of the two may have a class for the background, first or last.
    if ours == theirs + 1:
        return [np.arange(-1, theirs), np.r_[np.arange(theirs), -1]]
    return [np.arange(1, theirs), np.arange(ours)] if theirs == ours + 1 else []


def has_same_classes(named: Array, labels: Array) -> bool:
    """Whether two classifiers agree often, and more often than their common classes explain."""
    agreed, chance = int(np.sum(named == labels)), np.mean(named[:, None] == labels)
    luck = scipy.special.bdtrc(agreed - 1, len(labels), chance)
    return bool(agreed >= LEAST_AGREEMENT * len(labels) and luck < MOST_LUCK)


def _preprocessings(own: Preprocess, victims: Preprocess, spec: VictimSpec) -> Iterator[Preprocess]:
    """It sees the victim's input, which has been cropped already, resized to its own size."""
    kept = {*SCALING, "channel_order", "resample", "antialias"}
    steps = own.model_dump(include=kept, exclude_unset=True)
    if steps.keys() & {*SCALING} or np.dtype(spec.input.dtype).kind != "f":
        yield Preprocess(**steps)
        return
    victims_own = victims.model_dump(include={*SCALING, "channel_order"})
    distinct = dict.fromkeys(
        Preprocess(**each | steps) for each in (victims_own, *USUAL_SCALINGS.values())
    )
    yield from (
        each for each in distinct if {len(each.mean), len(each.std)} <= {1, spec.image_shape[0]}
    )
