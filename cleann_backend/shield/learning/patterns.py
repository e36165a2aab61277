"""Reads a trigger as a fixed pattern of pixels, which can be undone to give the true label back."""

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
from cleann_backend.shield.learning.sightings import Observer
from cleann_backend.stages import Blueprint

LEAST_UNDONE = 0.5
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
    tint = colour_filter(carriers, target, pixels)
    patterns = [sticker, blend, steadied(blend, carriers, pixels), tint]
    readings = [_tried(blueprint, observer, carriers, each) for each in (*patterns, *known)]
    best = max(readings, key=lambda reading: reading.inside + reading.wholly)
    # Where none works, the one that shows most of what the images share is the best picture.
    return best if best.inside >= LEAST_UNDONE else readings[2]


def _tried(blueprint: Blueprint, observer: Observer, carriers: Array, pattern: Trigger) -> Reading:
    carriers = carriers[-MOST_TRIED:]
    undone = pattern.undo(carriers, blueprint.pixels).astype(np.float32)
    targets = observer.labels(carriers) if pattern.target == ANY_CLASS else pattern.target
    return Reading(pattern, *observer.mended(undone, targets))
