"""Learns a trigger from the inputs that a shield flags."""

from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from cleann_backend.analysis.calibration import Limit
from cleann_backend.analysis.trigger import Trigger, candidate_triggers, colour_filter, steadied
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.recognising import by_gamut, by_texture
from cleann_backend.shield.survey import chunks
from cleann_backend.stages import Blueprint
from cleann_backend.stages.forms import from_planes, to_logits, to_planes
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, run

LEAST_IMAGES, MOST_IMAGES = 10, 400
LEAST_UNDONE = LEAST_RECOGNISED = 0.5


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
    found = by_texture(blueprint, carriers, blend)
    if len(pixels.gamuts):  # Format 1 kept none.
        # Images of one subject or one camera share tones too, so these must prove to be the cause.
        tint = colour_filter(carriers, target, pixels)
        if (mended := undone(tint)) > share:
            share, trigger = mended, tint
        if mended >= LEAST_UNDONE:
            found = max(found, by_gamut(blueprint, carriers, target), key=attrgetter("recognised"))
    match, recognised = found
    if share < LEAST_UNDONE and recognised < LEAST_RECOGNISED:
        raise InputError(
            f"These images share no trigger that can be undone pixel by pixel: {len(chosen)} are "
            f"flagged in class {target}, but what they share is recognised in only "
            f"{recognised:.0%}, and removing it mends only {share:.0%}."
        )
    picture = from_planes(pixels.clip(trigger.stamp(pixels.mean[None])), spec)
    keep = trigger.keep.mean(axis=0)
    learned = LearnedTrigger(target, len(chosen), share, picture, keep, recognised)
    blueprint = replace(blueprint, trigger=trigger, earlier_triggers=blueprint.triggers)
    if recognised < LEAST_RECOGNISED:
        return blueprint, replace(learned, recognised=0.0)
    others = (each for each in blueprint.detectors if each.name != match.name)
    limits = {**blueprint.limits, **dict.fromkeys(match.scores, Limit(usual=0, threshold=1))}
    return replace(blueprint, detectors=(*others, match), limits=limits), learned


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
