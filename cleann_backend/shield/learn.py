"""Learns a trigger from the inputs that a shield flags."""

from dataclasses import dataclass, replace

import numpy as np

from cleann_backend.analysis.calibration import Limit, calibrate
from cleann_backend.analysis.detectors import SpectrumPeak, TriggerMatch
from cleann_backend.analysis.detectors.match import template_of
from cleann_backend.analysis.trigger import Trigger, candidate_triggers, steadied
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.survey import chunks
from cleann_backend.stages import Blueprint
from cleann_backend.stages.forms import from_planes, to_logits, to_planes
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, run

LEAST_IMAGES, MOST_IMAGES = 10, 400
LEAST_UNDONE = LEAST_RECOGNISED = 0.5
FOLDS = 5
LEAST_THRESHOLD = 0.25
"""As a share of the usual match of an image that carries the trigger."""
CHANCE_MATCH = 3.0
"""A unit template's match with white noise seldom passes this."""


@dataclass(frozen=True)
class LearnedTrigger:
    target: int
    used: int
    """Flagged images that the victim put in the target class."""
    undone: float
    """The share of those that, with the trigger undone, leave that class and look clean."""
    picture: Array
    """The trigger on the mean clean image, as a batch of one in the victim's input form."""
    keep: Array
    """[height, width]: how much of each pixel the trigger lets through."""
    recognised: float = 0.0
    """The share of the used images that the new score flags, each held out."""


def learn_trigger(
    blueprint: Blueprint, call: Call, images: Images
) -> tuple[Blueprint, LearnedTrigger]:
    if blueprint.config.paper:
        raise InputError("The paper preset tries no repairs, so it cannot undo a trigger.")
    spec, pixels = blueprint.victim.spec, blueprint.pixels
    labels, scores = _read(blueprint, call, images)
    flagged = scores > 1
    target = int(np.bincount(labels[flagged], minlength=1).argmax())
    chosen = np.flatnonzero(flagged & (labels == target))[:MOST_IMAGES]
    if len(chosen) < LEAST_IMAGES:
        raise InputError(
            f"These images share no trigger: the shield flags {flagged.sum()} of {len(labels)}, "
            f"at most {len(chosen)} of them in one class, and learning needs {LEAST_IMAGES}."
        )
    batches = chunks(images, blueprint.config.preprocess, spec)
    carriers = np.concatenate([to_planes(b[np.isin(rows, chosen)], spec) for rows, b in batches])

    def undone(trigger: Trigger) -> float:
        mended = from_planes(trigger.undo(carriers, pixels), spec)
        labels, scores = _read(blueprint, call, mended, prepared=True)
        return float(np.mean((labels != target) & (scores <= 1)))

    sticker, blend = candidate_triggers(carriers, target, pixels)
    candidates = sticker, blend, steadied(blend, carriers, pixels)
    share, trigger = max(((undone(each), each) for each in candidates), key=lambda pair: pair[0])
    match, recognised = _with_template(blueprint, carriers, blend)
    if share < LEAST_UNDONE and recognised < LEAST_RECOGNISED:
        raise InputError(
            f"These images share no trigger that can be undone pixel by pixel: {len(chosen)} are "
            f"flagged in class {target}, but what they share is recognised in only "
            f"{recognised:.0%}, and removing it mends only {share:.0%}."
        )
    picture = from_planes(pixels.clip(trigger.stamp(pixels.mean[None])), spec)
    learned = LearnedTrigger(target, len(chosen), share, picture, trigger.keep[0], recognised)
    blueprint = replace(blueprint, trigger=trigger, earlier_triggers=blueprint.triggers)
    if recognised < LEAST_RECOGNISED:
        return blueprint, replace(learned, recognised=0.0)
    others = (each for each in blueprint.detectors if not isinstance(each, TriggerMatch))
    limits = {**blueprint.limits, "trigger": Limit(usual=0, threshold=1)}
    return replace(blueprint, detectors=(*others, match), limits=limits), learned


def _with_template(
    blueprint: Blueprint, carriers: Array, trigger: Trigger
) -> tuple[TriggerMatch, float]:
    """The shield's filters and one more, and the share of held-out carriers that it flags.

    A shield keeps no clean image, so the carriers, less all that they share, stand in for some.
    """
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
    least = {"trigger": max(LEAST_THRESHOLD * float(np.median(with_trigger)), CHANCE_MATCH)}
    limit = calibrate({"trigger": without}, {"trigger": 1}, ["trigger"], rate, least)["trigger"]
    templates = np.vstack([match.templates, template_of(marked) / np.float32(limit.threshold)])
    match = TriggerMatch(weights, templates, np.append(match.targets, trigger.target))
    return match, float(np.mean(with_trigger > limit.threshold))


def _read(
    blueprint: Blueprint, call: Call, images: Images, prepared: bool = False
) -> tuple[Array, ...]:
    """The bare victim's labels, and the scores."""
    spec, judge, parts = blueprint.victim.spec, Judge(blueprint), []
    for _, batch in chunks(images, None if prepared else blueprint.config.preprocess, spec):
        wires = run(blueprint.steps[:-1], call, {INPUT: batch})
        logits = to_logits(wires[VICTIM_OUTPUT], spec)
        parts.append((logits.argmax(axis=1), judge(wires, logits)[0]))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))
