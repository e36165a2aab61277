"""Turns the images that carry a trigger into a calibrated score."""

from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.calibration import calibrate
from cleann_backend.analysis.detectors import SpectrumPeak, TintMatch, TriggerMatch
from cleann_backend.analysis.detectors.match import template_of
from cleann_backend.analysis.detectors.tint import gaussian_of, nearness
from cleann_backend.analysis.imaging.pixels import gamuts_of
from cleann_backend.analysis.learned.trigger import Trigger
from cleann_backend.arrays import Array
from cleann_backend.stages import Blueprint

FOLDS = 5
LEAST_THRESHOLD = 0.25
"""As a share of the usual match of an image that carries the trigger."""
CHANCE_MATCH = 3.0
"""A unit template's match with white noise seldom passes this."""


class Recogniser(NamedTuple):
    detector: TriggerMatch | TintMatch
    """It knows the shield's earlier triggers of its kind, and the new one."""
    recognised: float
    """The share of the carriers that it flags, each held out."""


def by_texture(blueprint: Blueprint, carriers: Array, trigger: Trigger) -> Recogniser:
    """A shield keeps no clean image, so the carriers, less all that they share, stand in."""
    weights = blueprint.detector(SpectrumPeak).weights
    none = TriggerMatch(weights, np.empty((0, weights.size), np.float32), np.empty(0, np.int64))
    match = next((each for each in blueprint.detectors if isinstance(each, TriggerMatch)), none)
    marked, mended = map(match.texture, (carriers, trigger.undo(carriers, blueprint.pixels)))
    fold_of, held_out = np.arange(len(marked)) % FOLDS, np.empty((2, len(marked)), np.float32)
    for fold in range(FOLDS):
        rows, template = fold_of == fold, template_of(marked[fold_of != fold])
        held_out[:, rows] = marked[rows] @ template, mended[rows] @ template
    with_trigger, without = held_out
    rate = blueprint.config.fpr * TriggerMatch.scores["trigger"]
    least = max(LEAST_THRESHOLD * float(np.median(with_trigger)), CHANCE_MATCH)
    threshold = _threshold(without, rate, least)
    templates = np.vstack([match.templates, template_of(marked) / threshold])
    match = TriggerMatch(weights, templates, np.append(match.targets, trigger.target))
    return Recogniser(match, float(np.mean(with_trigger > threshold)))


def by_gamut(blueprint: Blueprint, carriers: Array, target: int) -> Recogniser:
    span = blueprint.pixels.range
    sets = blueprint.pixels.gamuts, gamuts_of(carriers, span)
    folds = [np.arange(len(gamuts)) % FOLDS for gamuts in sets]
    without, with_trigger = held_out = [np.empty(len(gamuts), np.float32) for gamuts in sets]
    for fold in range(FOLDS):
        laws = np.array(
            [gaussian_of(each[at != fold]) for each, at in zip(sets, folds, strict=True)]
        )
        for scores, gamuts, at in zip(held_out, sets, folds, strict=True):
            scores[at == fold] = nearness(gamuts[at == fold], laws)
    rate = blueprint.config.fpr * TintMatch.scores["tint"]
    threshold = _threshold(without, rate)
    filters = [(np.array(list(map(gaussian_of, sets))), threshold, target)]
    for known in blueprint.detectors:
        if isinstance(known, TintMatch):
            filters[:0] = zip(known.laws, known.thresholds, known.targets, strict=True)
    match = TintMatch(span, *map(np.array, zip(*filters, strict=True)))
    return Recogniser(match, float(np.mean(with_trigger > threshold)))


def _threshold(without: Array, rate: float, least: float = -np.inf) -> np.float32:
    limits = calibrate({"new": without}, {"new": 1}, ["new"], rate, {"new": least})
    return np.float32(limits["new"].threshold)
