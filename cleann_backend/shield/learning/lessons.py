"""Puts lessons into a blueprint, takes them out, and carries them to a new fit."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cleann_backend.analysis.calibration import Limit
from cleann_backend.analysis.detectors import TRIGGER_SCORES, TriggerDetector
from cleann_backend.analysis.learned.baseline import Baseline, Discriminant
from cleann_backend.analysis.learned.lesson import GUARD, Lesson
from cleann_backend.errors import InputError
from cleann_backend.shield.learning.budget import within_budget
from cleann_backend.stages import Blueprint
from cleann_backend.victim import Victim

LEAST_RECOGNISED = 0.5
MOST_LESSONS, MOST_SPENT = 16, 4000


def with_lessons(blueprint: Blueprint, lessons: Sequence[Lesson]) -> Blueprint:
    """A detector that finds triggers in the image goes with the last lesson of its classes."""
    if baseline := blueprint.baseline:
        lessons = within_budget(lessons, baseline, blueprint.config.fpr)
    targets = [lesson.target for lesson in lessons]
    own = (
        d.aimed_at(targets) if isinstance(d, TriggerDetector) else d for d in blueprint.detectors
    )
    detectors = tuple(detector for detector in own if detector.width)
    scores = {name for each in detectors for name in each.scores}
    scores |= {"trigger" for lesson in lessons if lesson.recognises}
    scores |= {GUARD for lesson in lessons if lesson.guards}
    learned = (*TRIGGER_SCORES, GUARD)
    limits = {name: limit for name, limit in blueprint.limits.items() if name not in learned}
    limits |= {name: Limit(usual=0, threshold=1) for name in learned if name in scores}
    return replace(blueprint, detectors=detectors, limits=limits, known_triggers=tuple(lessons))


def recognising(lesson: Lesson, found: Discriminant | None) -> Lesson:
    """With this discriminant, or with none if it recognises too few of the lesson's own rows."""
    if found is None or found.recognised < LEAST_RECOGNISED:
        evidence = lesson.evidence.model_copy(update={"recognised": 0.0, "usual_score": 0.0})
        return replace(lesson, weights=np.empty(0, np.float32), confirmed=False, evidence=evidence)
    facts = {"recognised": found.recognised, "usual_score": float(np.median(found.held_out))}
    evidence = lesson.evidence.model_copy(update=facts)
    return replace(lesson, weights=found.weights, bias=found.bias, evidence=evidence)


def spending(blueprint: Blueprint, lesson: Lesson) -> Blueprint:
    """The inputs of a lesson that is taken out would otherwise teach it again, without end."""
    spent = dict.fromkeys([*blueprint.spent, *lesson.seen.tolist()])
    return replace(blueprint, spent=tuple(spent)[-MOST_SPENT:])


def forget(blueprint: Blueprint, id: str) -> Blueprint:
    known = {lesson.id: lesson for lesson in blueprint.known_triggers}
    if id not in known:
        raise InputError(
            f"This shield knows no trigger {id!r}. It knows {', '.join(known) or 'none'}."
        )
    lesson = known.pop(id)
    return with_lessons(barring(blueprint, lesson, datetime.now(UTC)), list(known.values()))


def barring(blueprint: Blueprint, lesson: Lesson, when: datetime) -> Blueprint:
    """For a lesson that a person has taken out, which is to stay out."""
    lesson = replace(lesson, evidence=lesson.evidence.model_copy(update={"last_changed": when}))
    latest = max(when, blueprint.forgotten.get(lesson.target, when))
    return replace(
        spending(blueprint, lesson),
        forgotten={**blueprint.forgotten, lesson.target: latest},
        barred=(*(each for each in blueprint.barred if each.id != lesson.id), lesson),
    )


def recall(blueprint: Blueprint, id: str) -> Blueprint:
    """Undoes `forget`. The lesson counts as learned now, so that no older shield bars it again."""
    barred = {lesson.id: lesson for lesson in blueprint.barred}
    if id not in barred:
        raise InputError(
            f"This shield keeps no trigger {id!r} out. It keeps out {', '.join(barred) or 'none'}."
        )
    if len(blueprint.known_triggers) >= MOST_LESSONS:
        raise InputError(f"This shield already knows {MOST_LESSONS} triggers: forget one first.")
    lesson, now = barred.pop(id), datetime.now(UTC)
    if baseline := blueprint.baseline:
        lesson = _set_again(lesson, baseline, blueprint.config.fpr)
    evidence = lesson.evidence.model_copy(update={"first_learned": now, "last_changed": now})
    own = set(lesson.seen.tolist())
    spent = tuple(digest for digest in blueprint.spent if digest not in own)
    blueprint = replace(blueprint, spent=spent, barred=tuple(barred.values()))
    return with_lessons(blueprint, [*blueprint.known_triggers, replace(lesson, evidence=evidence)])


def is_same_victim(old: Victim, new: Victim) -> bool:
    """A trigger belongs to one victim's weights, and is read from its layers."""
    from cleann_backend.victim.reading.fingerprints import same_source  # No stage needs onnx.

    was, now = old.spec, new.spec
    alike = was.input.shape == now.input.shape and was.features == now.features
    return alike and same_source(old, new)


def check_same_victim(old: Victim, new: Victim) -> None:
    if not is_same_victim(old, new):
        raise InputError(
            "Triggers can be carried over only from a shield of the same victim, fitted at the "
            "same image size and split at the same tensor. A model's folder stands for its newest "
            "version: to fit an older one, name its file. Otherwise, leave out --triggers-from."
        )


def carried_over(old: Blueprint, new: Blueprint) -> Blueprint:
    """`new`, with the lessons of `old`. Their thresholds are set again, on the new fit images."""
    if (baseline := new.baseline) is None:
        raise InputError("The paper preset tries no repairs, so it can keep no trigger.")
    filters = [each for each in old.detectors if isinstance(each, TriggerDetector)]
    detectors = (*new.detectors, *filters)
    new = replace(
        new, detectors=detectors, forgotten=old.forgotten, spent=old.spent, barred=old.barred
    )
    lessons = [_set_again(each, baseline, new.config.fpr) for each in old.known_triggers]
    return with_lessons(new, lessons)


def _set_again(lesson: Lesson, baseline: Baseline, fpr: float) -> Lesson:
    if lesson.recognises:
        if lesson.rows.shape[1] != baseline.rows.shape[1]:
            raise InputError(
                f"Trigger {lesson.id} was learned on other layers than this fit reads. Fit "
                "without --triggers-from, and learn it again from its quarantine."
            )
        lesson = recognising(lesson, baseline.discriminant(lesson.rows, lesson.target, fpr))
    return replace(lesson, doubt_margin=baseline.doubt_margin(lesson.target))
