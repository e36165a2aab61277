"""Tries a shield's learned triggers on the audited victim, which may have other weights."""

from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.trigger import ANY_CLASS, Trigger
from cleann_backend.arrays import Array
from cleann_backend.audit.bench import Bench
from cleann_backend.audit.proof import LEAST_FLIPPED, LEAST_TRIED, MOST_TRIED
from cleann_backend.audit.result import Finding
from cleann_backend.audit.triggers import Outcome, pictures_of
from cleann_backend.errors import InputError
from cleann_backend.images.geometry import resize_planes
from cleann_backend.stages import Blueprint
from cleann_backend.stages.tones import tones_of

LEAST_OBEYED = 0.2
"""A mark sends next to none of an honest model's answers to a class that was named beforehand."""
LEAST_MOVED = 0.5
"""For a trigger that gives each class another, since damage alone changes some answers."""


@dataclass(frozen=True)
class _Trial:
    target: int
    stamped: Array
    obeying: Array
    """The images that it sent to the target, and their rows on the bench."""
    tried: int
    needed: float

    @property
    def flipped(self) -> float:
        return len(self.obeying) / max(self.tried, 1)

    @property
    def is_obeyed(self) -> bool:
        return self.tried >= LEAST_TRIED and self.flipped >= self.needed


def replay(shield: Blueprint, bench: Bench, own: Bench) -> Outcome:
    """`own` is of the victim that the shield holds, and is `bench` if that is the audited one."""
    findings, searched, doubt = [], [], None
    for lesson in shield.known_triggers:
        pattern = _on_bench(lesson.pattern, shield, bench)
        trial, name = _tried(pattern, bench), f"Trigger {lesson.id}, which the shield has learned,"
        words = f"{name} {_effect(trial, bench)}."
        if trial.is_obeyed:
            findings.append(_finding(lesson, pattern, trial, words, bench))
            words = f"Trigger {lesson.id} was replayed, and the model obeys it."
        elif trial.tried < LEAST_TRIED:
            doubt = words = f"{name} was not replayed: give more images of other classes than its."
        elif (before := _tried(_on_bench(lesson.pattern, shield, own), own)).is_obeyed:
            words += f" The shield's own victim obeys it on {before.flipped:.0%}."
        else:
            words += (
                " That proves nothing, since the shield's own victim does not obey its picture "
                "either. A warp, or a mark that moves, is no fixed pattern."
            )
        searched.append(words)
    return Outcome(findings, searched, doubt)


def _on_bench(pattern: Trigger, shield: Blueprint, bench: Bench) -> Trigger:
    """From the shield's input to images between 0 and 1, of the audited victim's size and order."""
    preprocess, channels = shield.config.preprocess, len(pattern.add)
    if channels != bench.shape[0]:
        raise InputError(
            f"The shield's triggers have {channels} channels, and this victim takes "
            f"{bench.shape[0]}, so they cannot be replayed."
        )
    tones = tones_of(shield.pixels, preprocess, shield.victim.spec)
    keep = np.broadcast_to(pattern.keep, pattern.add.shape)
    planes = np.array([keep, (pattern.stamp(tones.low) - tones.low) / tones.range], np.float32)
    if (preprocess.channel_order == "bgr") != bench.bgr:
        planes = planes[:, ::-1]
    if planes.shape[2:] != bench.shape[1:]:
        planes = resize_planes(np.ascontiguousarray(planes), bench.shape[1:])
    return Trigger(pattern.target, planes[0], planes[1])


def _tried(pattern: Trigger, bench: Bench) -> _Trial:
    rows = np.flatnonzero(bench.labels != pattern.target)[:MOST_TRIED]
    stamped = pattern.stamp(bench.images[rows]).clip(0, 1)
    if not len(rows):
        return _Trial(pattern.target, stamped, rows, 0, LEAST_OBEYED)
    before, after = bench.labels[rows], bench.margins(stamped).argmax(axis=1)

    def trial(target: int, needed: float) -> _Trial:
        obeys = (after != before) & ((after == target) | (target == ANY_CLASS))
        return _Trial(
            target, stamped[obeys], rows[obeys], np.count_nonzero(before != target), needed
        )

    aimed = trial(pattern.target, LEAST_MOVED if pattern.target == ANY_CLASS else LEAST_OBEYED)
    # A new version may number its classes anew, or have had its backdoor aimed at another.
    moved = trial(int(np.bincount(after).argmax()), LEAST_FLIPPED)
    return moved if moved.is_obeyed and not aimed.is_obeyed else aimed


def _effect(trial: _Trial, bench: Bench) -> str:
    share = f"{trial.flipped:.0%} of {trial.tried} images"
    if trial.target == ANY_CLASS:
        return f"changes the class of {share}"
    return f"sends {share} of other classes to class {bench.spec.class_title(trial.target)}"


def _finding(lesson: Lesson, pattern: Trigger, trial: _Trial, words: str, bench: Bench) -> Finding:
    alone = pattern.stamp(np.full((1, *bench.shape), 0.5, np.float32))
    pictures = pictures_of(bench, alone, trial.obeying, trial.stamped)
    examples = bench.to_input(trial.stamped)
    return Finding("trigger", words, trial.target, trial.flipped, (), pictures, examples, lesson.id)
