"""Reads a trigger as a fixed pattern of pixels, which can be undone to give the true label back."""

from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.learned.trigger import (
    ANY_CLASS,
    Trigger,
    candidate_triggers,
    colour_filter,
    steadied,
)
from cleann_backend.arrays import Array
from cleann_backend.shield.learning.recognising import by_gamut, by_texture
from cleann_backend.shield.learning.sightings import Observer
from cleann_backend.stages import Blueprint

LEAST_UNDONE, FAR_MORE = 0.5, 0.25
MOST_TRIED = 40


class Reading(NamedTuple):
    pattern: Trigger
    inside: float
    wholly: float
    """The shares of the images that undoing it mends: see `Observer.mended`."""


def best_pattern(
    blueprint: Blueprint, observer: Observer, carriers: Array, target: int, *known: Trigger
) -> Reading:
    """Of a sticker, two blends, a colour filter and those `known`, the one that mends most."""
    pixels = blueprint.pixels
    sticker, blend = candidate_triggers(carriers, target, pixels)
    patterns = [sticker, blend, steadied(blend, carriers, pixels)]
    if len(pixels.gamuts):  # Format 1 kept none.
        patterns.append(colour_filter(carriers, target, pixels))
    readings = [_tried(blueprint, observer, carriers, each) for each in (*patterns, *known)]
    best = max(readings, key=lambda reading: reading.inside + reading.wholly)
    # Where none works, the one that shows most of what the images share is the best picture.
    return best if best.inside >= LEAST_UNDONE else readings[2]


def is_outdone(
    blueprint: Blueprint, observer: Observer, carriers: Array, target: int, known: list[Trigger]
) -> bool:
    """Whether a new pattern mends far more of the `carriers` than any that is `known`."""
    most = max((_tried(blueprint, observer, carriers, each).wholly for each in known), default=0)
    return best_pattern(blueprint, observer, carriers, target).wholly >= most + FAR_MORE


def mends(blueprint: Blueprint, observer: Observer, carriers: Array, pattern: Trigger) -> bool:
    return _tried(blueprint, observer, carriers, pattern).inside >= LEAST_UNDONE


def with_matched_filter(
    blueprint: Blueprint, observer: Observer, carriers: Array, target: int
) -> tuple[Blueprint, float]:
    """For a shield without a baseline. Also gives the share of `carriers` that it recognises."""
    pixels = blueprint.pixels
    found = by_texture(blueprint, carriers, candidate_triggers(carriers, target, pixels)[1])
    if len(pixels.gamuts):
        # Images of one subject or one camera share tones too, so these must prove to be the cause.
        tint = _tried(blueprint, observer, carriers, colour_filter(carriers, target, pixels))
        if tint.wholly >= LEAST_UNDONE:
            found = max(found, by_gamut(blueprint, carriers, target), key=attrgetter("recognised"))
    others = (each for each in blueprint.detectors if each.name != found.detector.name)
    return replace(blueprint, detectors=(*others, found.detector)), found.recognised


def _tried(blueprint: Blueprint, observer: Observer, carriers: Array, pattern: Trigger) -> Reading:
    carriers = carriers[-MOST_TRIED:]
    undone = pattern.undo(carriers, blueprint.pixels).astype(np.float32)
    targets = observer.labels(carriers) if pattern.target == ANY_CLASS else pattern.target
    return Reading(pattern, *observer.mended(undone, targets))
