"""Carry what the served shield has learned over to the shield that replaces it, or refuse."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cleann_backend.analysis.detectors import Detector, TriggerDetector
from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.errors import InputError
from cleann_backend.shield.learning.lessons import (
    MOST_LESSONS,
    carried_over,
    is_same_victim,
    with_lessons,
)
from cleann_backend.stages import Blueprint

DROP = "give --drop-triggers to serve it without them"
_LEAST_STILL_RECOGNISED = 0.75
"""Of the share of its own images that a trigger was recognised in."""
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


def can_carry(old: Blueprint, new: Blueprint) -> bool:
    return is_same_victim(old.victim, new.victim)


def with_triggers_of(old: Blueprint, new: Blueprint) -> Blueprint:
    """`new` itself, if it lacks nothing. Otherwise it knows, and has forgotten, what either has."""
    if not can_carry(old, new):
        if old.known_triggers:
            raise _refusal(
                old.known_triggers,
                "it is of other weights, or takes them at another size or split",
                "Those attacks would have to be learned anew",
            )
        return new
    own = {lesson.id: lesson for lesson in _standing(new, old)}
    missing = [
        lesson
        for lesson in _standing(old, new)
        if lesson.id not in own or _changed(lesson) > _changed(own[lesson.id])
    ]
    forgotten = dict(sorted([*old.forgotten.items(), *new.forgotten.items()], key=lambda i: i[1]))
    spent = tuple(dict.fromkeys([*old.spent, *new.spent]))
    barred = _still_barred(old, new, {*own, *(lesson.id for lesson in missing)})
    knows_the_same = not missing and len(own) == len(new.known_triggers)
    knows_the_same &= {each.id for each in barred} == {each.id for each in new.barred}
    if knows_the_same and forgotten == new.forgotten and len(spent) == len(set(new.spent)):
        return new
    lessons = own | {lesson.id: lesson for lesson in _set_for(new, old, missing)}
    if len(lessons) > MOST_LESSONS:
        cause = f"it would know more than {MOST_LESSONS}"
        raise _refusal(missing, cause, "Take some out with `cleann forget-trigger`")
    oldest_first = [lesson.id for lesson in (*old.known_triggers, *new.known_triggers)]
    merged = replace(new, detectors=_detectors(old, new, missing), forgotten=forgotten, spent=spent)
    merged = replace(merged, barred=barred)
    return with_lessons(merged, [lessons[id] for id in sorted(lessons, key=oldest_first.index)])


def of_triggers(old: Blueprint, given: Blueprint, new: Blueprint) -> Iterator[str]:
    """What became of each trigger that only one of the served and the given shield knew."""
    before, offered, after = (
        {lesson.id: lesson.target for lesson in each.known_triggers} for each in (old, given, new)
    )
    for id, target in (before | offered).items():
        trigger = f"Trigger {id}, for class {target},"
        if id in after and id not in offered:
            yield f"{trigger} was carried over."
        elif id in before and id not in after:
            yield f"{trigger} is no longer known."
        elif id not in after:
            yield f"{trigger} had been taken out, and stays out."
    accounted_for = {lesson.id for lesson in (*new.known_triggers, *new.barred)}
    for lesson in old.barred:
        if lesson.id not in accounted_for:
            yield f"Trigger {lesson.id}, for class {lesson.target}, is no longer kept out."


def of_shield(old: Blueprint | None, new: Blueprint) -> Iterator[str]:
    """What the history must note, and whoever gave the shield already knows."""
    fit = f"fit on {new.summary.images:,} images"
    if old is None or not _same_fit(old, new):
        yield f"It is {'another' if old else 'a new'} shield, {fit}."
    before = {lesson.id: _changed(lesson) for lesson in old.known_triggers} if old else {}
    for lesson in new.known_triggers:
        if before.get(lesson.id) != _changed(lesson):
            news = "has changed" if lesson.id in before else "is new"
            yield f"Trigger {lesson.id}, for class {lesson.target}, {news}."


def _still_barred(old: Blueprint, new: Blueprint, known: Collection[str]) -> tuple[Lesson, ...]:
    latest = {each.id: each for each in sorted([*old.barred, *new.barred], key=_changed)}
    return tuple(lesson for lesson in latest.values() if lesson.id not in known)


def _standing(own: Blueprint, other: Blueprint) -> list[Lesson]:
    """The lessons of `own`, but for those that `other` has taken out."""
    known = {lesson.id for lesson in other.known_triggers}
    barred = {lesson.id: _changed(lesson) for lesson in other.barred}

    def taken_out(lesson: Lesson) -> bool:
        if lesson.id in barred:  # One that a person has let back counts as learned at that time.
            return barred[lesson.id] > (lesson.evidence.first_learned or _LONG_AGO)
        if len(lesson.seen) and other.spent:
            return bool(np.isin(lesson.seen, other.spent).any())
        # Before format 4, a shield noted when a class lost a trigger, and not which one.
        since = lesson.evidence.first_learned, own.forgotten.get(lesson.target)
        return other.forgotten.get(lesson.target, _LONG_AGO) > max(t or _LONG_AGO for t in since)

    return [lesson for lesson in own.known_triggers if lesson.id in known or not taken_out(lesson)]


def _changed(lesson: Lesson) -> datetime:
    return lesson.evidence.last_changed or _LONG_AGO


def _set_for(new: Blueprint, old: Blueprint, lessons: Sequence[Lesson]) -> Sequence[Lesson]:
    """A lesson's thresholds come from the fit images, so another fit sets them again."""
    if not lessons or _same_fit(old, new):
        return lessons
    if new.baseline is None:
        raise _refusal(lessons, "it is of the paper preset or of an older format", "Fit it again")
    try:
        carried = carried_over(with_lessons(old, lessons), new).known_triggers
    except InputError:
        raise _refusal(lessons, "it reads other layers", "They must be learned anew") from None
    dulled = [
        before
        for before, after in zip(lessons, carried, strict=True)
        if before.recognises
        and after.evidence.recognised < _LEAST_STILL_RECOGNISED * before.evidence.recognised
    ]
    if dulled:
        cause = "it would not recognise them, perhaps because its fit images carry them"
        raise _refusal(dulled, cause, "Fit it with --triggers-from the served model's folder")
    return carried


def _same_fit(old: Blueprint, new: Blueprint) -> bool:
    if (old.config, old.summary) != (new.config, new.summary):
        return False
    if old.baseline and new.baseline:
        return np.array_equal(old.baseline.rows, new.baseline.rows)
    return old.baseline is new.baseline


def _detectors(old: Blueprint, new: Blueprint, missing: Sequence[Lesson]) -> tuple[Detector, ...]:
    """Triggers that are recognised in the image come with their detectors, one for each kind."""
    filters = [each for each in old.detectors if isinstance(each, TriggerDetector)]
    if not (missing and filters):
        return new.detectors
    rest = [each for each in new.detectors if type(each) not in map(type, filters)]
    known = {lesson.id for lesson in old.known_triggers}
    if len(rest) < len(new.detectors) and any(e.id not in known for e in new.known_triggers):
        cause = "it has others of an older format, and the two cannot be joined"
        raise _refusal(missing, cause, "Fit it with --triggers-from the served model's folder")
    return (*rest, *filters)


def _refusal(lessons: Sequence[Lesson], cause: str, remedy: str) -> InputError:
    named = ", ".join(f"{lesson.id} (class {lesson.target})" for lesson in lessons)
    return InputError(
        f"The triggers that the served shield has learned, {named}, cannot be carried over to "
        f"this shield, since {cause}. {remedy}, or {DROP}."
    )
