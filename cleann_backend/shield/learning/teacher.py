"""Takes each class in turn: reviews what the shield knows of it, and learns what it does not."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from cleann_backend.analysis.learned.baseline import Baseline, Discriminant
from cleann_backend.analysis.learned.lesson import PLAIN, SURE, Evidence, Lesson, lesson_id
from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.learning.barring import KINDRED, Bars, Return
from cleann_backend.shield.learning.checks import LEAST_IMAGES, besieged, borne_out, turned
from cleann_backend.shield.learning.lessons import (
    LEAST_RECOGNISED,
    MOST_LESSONS,
    recognising,
    spending,
    with_lessons,
)
from cleann_backend.shield.learning.patterns import (
    LEAST_UNDONE,
    best_pattern,
)
from cleann_backend.shield.learning.report import Act, Change, LearnedTrigger
from cleann_backend.shield.learning.sightings import Observer, Sightings
from cleann_backend.shield.learning.use import best_spared, is_being_sent
from cleann_backend.stages import Blueprint

LEAST_FOR_PATTERN = 10
MOST_ROWS, MOST_SEEN = 128, 2000
MOST_IN_ONE_CLASS = 1 / 3
"""Of the inputs that teach a trigger for any class."""
GROWTH = 0.5
"""A lesson is learned again when its evidence has grown by this share."""
CONFIRMING_AT_ONCE = 30
"""A pattern that comes with this many inputs need not wait for later ones to bear it out."""


class NothingToLearnError(InputError):
    """The images hold nothing to add, to improve or to withdraw."""

    def __init__(self, message: str, returns: tuple[Return, ...] = ()) -> None:
        super().__init__(message)
        self.returns = returns


def baseline_of(blueprint: Blueprint) -> Baseline:
    """Raise if the shield cannot learn."""
    if blueprint.config.traits.denoises:
        raise InputError("The paper preset tries no repairs, so it cannot learn a trigger.")
    if blueprint.baseline is None:
        raise InputError(
            "This shield is too old to learn: it kept no record of its fit images. Fit it again "
            "with --triggers-from, which keeps the triggers that it knows."
        )
    return blueprint.baseline


def learn_triggers(
    blueprint: Blueprint, observer: Observer, images: Images, traffic: Images, recent: bool
) -> tuple[Blueprint, LearnedTrigger]:
    teacher = _Teacher(blueprint, observer, images, traffic)
    if recent:
        teacher.lift_idle_guards()
    if seen := teacher.seen:
        teacher.teach_across_classes()
        for target in np.unique(seen.labels[seen.flagged]).tolist():
            teacher.teach(target)
    teacher.withdraw_turned()
    if not teacher.changes:
        raise NothingToLearnError(_nothing_to_learn(teacher, len(images)), teacher.bars.returns)
    changes = tuple(change for change, _ in teacher.changes)
    _, chief = max(teacher.changes, key=lambda c: (c[0].act == "learned", c[1].evidence.images))
    taught = with_lessons(teacher.blueprint, list(teacher.lessons.values()))
    return taught, replace(LearnedTrigger.of(chief, taught, changes), returns=teacher.bars.returns)


class _Teacher:
    def __init__(
        self, blueprint: Blueprint, observer: Observer, images: Images, traffic: Images
    ) -> None:
        self.blueprint, self._observer, self._images = blueprint, observer, images
        self._baseline = baseline_of(blueprint)
        self.given, self.bars = observer.sightings(images), Bars(blueprint.barred)
        self.seen = self.given and self.bars.screened(self.given, blueprint.known_triggers)
        self._traffic = observer.sightings(traffic, quarantined=False)
        self.lessons = {lesson.id: lesson for lesson in blueprint.known_triggers}
        self.changes: list[tuple[Change, Lesson]] = []

    def lift_idle_guards(self) -> None:
        for lesson in list(self.lessons.values()):
            if lesson.guards and not self._is_attacked(lesson):
                if lesson.recognises or lesson.undoable:
                    lifted = replace(lesson, guard_margin=np.inf)
                    self._record("improved", lifted, "the attack has ended, and so has the guard")
                else:
                    self._record("withdrawn", lesson, "the attack has ended")
                    settled = {**self.blueprint.forgotten, lesson.target: datetime.now(UTC)}
                    self.blueprint = replace(self.blueprint, forgotten=settled)

    def withdraw_turned(self) -> None:
        for lesson in list(self.lessons.values()):
            if not (why := self._turned(lesson)):
                continue
            sure = lesson.evidence.sureness >= SURE
            if _is_proven(lesson):
                # Decoys must not remove it, and unconfirmed it harms no answer that is upheld.
                if lesson.confirmed:
                    self._record("improved", replace(lesson, confirmed=False), why)
            elif sure and lesson.guards:
                self.blueprint = spending(self.blueprint, lesson)
                self._record("improved", recognising(lesson, None), f"only its guard stays: {why}")
            else:
                self._record("withdrawn", lesson, f"it looks like drift: {why}")

    def teach_across_classes(self) -> None:
        """For one trigger that gives many classes. Only a pattern that can be undone will do."""
        seen = self.seen
        assert seen is not None
        pool = self._unexplained(seen[seen.contradicted], ANY_CLASS)
        commonest = np.bincount(pool.labels).max(initial=0)
        if commonest <= MOST_IN_ONE_CLASS * len(pool):
            self._learn(pool, ANY_CLASS, proof_needed=True)
        for lesson in self._of_class(ANY_CLASS):
            if not self._turned(lesson):
                self._review(lesson, seen)

    def teach(self, target: int) -> None:
        assert self.seen is not None
        given = self.seen[self.seen.labels == target]
        for candidates, proof_needed in (given.contradicted, False), (given.flagged, True):
            pool = given[candidates & ~given.junk]
            while self._learn(self._unexplained(pool, target), target, proof_needed):
                pass
        for lesson in self._of_class(target):
            if lesson.recognises and not self._turned(lesson):
                self._review(lesson, given)
        self._guard(given[given.contradicted], target)

    def _learn(self, pool: Sightings, target: int, proof_needed: bool) -> bool:
        """One new trigger. Without contradictions, undoing it must free the images."""
        if len(pool) < (LEAST_FOR_PATTERN if proof_needed else LEAST_IMAGES):
            return False
        if any(np.median(each.scores(pool.rows)) > KINDRED for each in self._of_class(target)):
            return False
        group, found = self._alike(pool[-MOST_ROWS:], target)
        if found is None:
            return False
        lesson = recognising(self._drafted(group, target), found)
        undone = lesson.undoable and lesson.evidence.sureness >= SURE
        if (proof_needed and not undone) or (self._turned(lesson) and not _is_proven(lesson)):
            return False
        if not (undone or self._stands_apart(lesson)) or self.bars.refuse(lesson):
            return False
        if undone and len(group) >= CONFIRMING_AT_ONCE and not self._turned(lesson):
            lesson = replace(lesson, confirmed=borne_out(lesson, self._recognised_by(lesson)))
        reason = f"{len(group)} flagged inputs of this class share something that no fit image has"
        guard_only = [each for each in self._of_class(target) if _is_bare_guard(each)]
        if guard_only:
            self._record("learned", replace(lesson, id=guard_only[0].id), reason)
            return True
        return self._add(lesson, reason)

    def _stands_apart(self, lesson: Lesson) -> bool:
        """Or else it is only a lucky handful of the faint cases of a trigger that is known."""
        known = [each for each in self._of_class(lesson.target) if each.recognises]
        kindred = any(np.median(lesson.scores(each.rows)) > KINDRED for each in known)
        return not known or (lesson.evidence.usual_score > PLAIN and not kindred)

    def _alike(self, pool: Sightings, target: int) -> tuple[Sightings, Discriminant | None]:
        """The inputs that one discriminant recognises, each held out, and that discriminant."""
        fpr, group = self.blueprint.config.fpr, pool
        while len(group) >= LEAST_IMAGES:
            found = self._baseline.discriminant(group.rows, target, fpr)
            if (
                found.recognised >= LEAST_RECOGNISED
                and (found.held_out > 1).sum() >= LEAST_IMAGES - 1
            ):
                kindred = found.held_out > KINDRED
                if kindred.all() or kindred.sum() < LEAST_IMAGES:
                    return group, found
                group = group[kindred]
            elif group is pool:
                # A few real triggers may lie among many false alarms.
                group = group[found.held_out > 1]
            else:
                break
        return pool, None

    def _review(self, lesson: Lesson, given: Sightings) -> None:
        later = self._recognised_by(lesson)
        later = later[~np.isin(later.digests, lesson.seen)][-MOST_ROWS:]
        scores, known = lesson.scores(given.rows), self._digests(lesson.target)
        least = KINDRED if lesson.evidence.usual_score > PLAIN else 0
        belongs = np.where(given.contradicted, scores > least, (scores > 1) & lesson.undoable)
        own = given[belongs & ~given.junk][-MOST_ROWS:]
        fresh, reviewed, reasons = own[~np.isin(own.digests, known)], lesson, []
        missed = np.count_nonzero(lesson.scores(fresh.rows) <= 1)
        grown = len(lesson.rows) < MOST_ROWS and len(fresh) >= GROWTH * len(lesson.rows)
        if len(fresh) >= LEAST_IMAGES and (grown or missed >= LEAST_FOR_PATTERN):
            reviewed = self._relearned(lesson, own, fresh)
            if reviewed is not lesson:
                reasons.append(f"it was learned again with {len(fresh)} more inputs")
        if not lesson.confirmed and borne_out(lesson, later):
            reviewed = replace(reviewed, confirmed=True)
            reasons.append(f"{len(later)} later inputs bore it out")
        margin = self._baseline.guard_margin(lesson.target)
        sure = lesson.evidence.sureness >= SURE
        if sure and not lesson.guards and np.isfinite(margin) and is_being_sent(lesson, self.seen):
            reviewed = replace(reviewed, guard_margin=margin)
            reasons.append("the attack has resumed, and its class is guarded")
        if reasons:
            self._record("improved", reviewed, ", and ".join(reasons))

    def _relearned(self, lesson: Lesson, own: Sightings, fresh: Sightings) -> Lesson:
        """Unless the new inputs would make it forget the old ones, as an attacker might intend."""
        old = lesson.rows[: max(MOST_ROWS - len(fresh), MOST_ROWS // 2)]
        rows = np.vstack([old, fresh.rows])[:MOST_ROWS]
        found = self._baseline.discriminant(rows, lesson.target, self.blueprint.config.fpr)
        still = np.mean(found.held_out[: len(old)] > 1)
        if still < 0.9 * lesson.evidence.recognised or found.recognised < LEAST_RECOGNISED:
            return lesson
        draft = self._drafted(own, lesson.target, lesson)
        if lesson.undoable and not draft.undoable:
            draft = lesson
        facts = {"images": lesson.evidence.images + len(fresh), "undone": draft.evidence.undone}
        lesson = replace(
            lesson,
            pattern=draft.pattern,
            undoable=draft.undoable,
            evidence=lesson.evidence.model_copy(update=facts),
            rows=rows,
            seen=np.concatenate([lesson.seen, fresh.digests])[-MOST_SEEN:],
        )
        return recognising(lesson, found)

    def _guard(self, pool: Sightings, target: int) -> None:
        """For an attack that no discriminant recognises, such as a faint warp."""
        guarded = any(each.guards for each in self._of_class(target))
        if guarded or np.isinf(self._baseline.guard_margin(target)):
            return
        pool = self._unexplained(pool, target)
        total = len(pool) + self._contradicted_elsewhere(target)
        if besieged(self._baseline, target, pool, total):
            lesson = self._drafted(pool[-MOST_ROWS:], target)
            reason = f"{len(pool)} of {total} contradicted inputs were given this class"
            if not self.bars.refuse(lesson):
                self._add(lesson, reason)

    def _is_attacked(self, lesson: Lesson) -> bool:
        """A busy server has a few false alarms in every class, and a guard raises its own."""
        seen, target = self.seen, lesson.target
        if seen is None:
            return False
        pool = seen[seen.contradicted & seen.alarming & (seen.labels == target)]
        total = len(pool) + self._contradicted_elsewhere(target)
        return is_being_sent(lesson, seen) or besieged(self._baseline, target, pool, total)

    def _contradicted_elsewhere(self, target: int) -> int:
        seen = self.seen
        assert seen is not None
        return int(
            np.sum(seen.contradicted & seen.alarming & ~seen.filtered & (seen.labels != target))
        )

    def _drafted(self, group: Sightings, target: int, *known: Lesson) -> Lesson:
        carriers = self._observer.planes(self._images, group.places)
        patterns = (lesson.pattern for lesson in known)
        reading = best_pattern(self.blueprint, self._observer, carriers, target, *patterns)
        evidence = Evidence(
            first_learned=datetime.now(UTC),
            images=len(group),
            undone=reading.inside,
            sureness=self._baseline.sureness(group.leads),
        )
        return Lesson(
            lesson_id(target, group.digests),
            reading.pattern,
            evidence,
            undoable=reading.inside >= LEAST_UNDONE,
            doubt_margin=self._baseline.doubt_margin(target),
            guard_margin=self._baseline.guard_margin(target)
            if evidence.sureness >= SURE
            else np.inf,
            rows=group.rows,
            seen=group.digests,
        )

    def _add(self, lesson: Lesson, reason: str) -> bool:
        """A full shield gives up a lesson that is of far less use, or learns nothing."""
        if len(self.lessons) >= MOST_LESSONS:
            assert self.seen is not None
            if not (spared := best_spared(self.lessons.values(), lesson, self.seen)):
                return False
            why = f"a shield keeps {MOST_LESSONS}, and another has far more inputs"
            self._record("withdrawn", spared, why)
        self._record("learned", lesson, reason)
        return True

    def _record(self, act: Act, lesson: Lesson, reason: str) -> None:
        evidence = lesson.evidence.model_copy(update={"last_changed": datetime.now(UTC)})
        self.lessons[lesson.id] = lesson = replace(lesson, evidence=evidence)
        if act == "withdrawn":
            self.blueprint = spending(self.blueprint, self.lessons.pop(lesson.id))
        self.changes.append((Change(act, lesson.id, lesson.target, reason), lesson))

    def _unexplained(self, pool: Sightings, target: int) -> Sightings:
        explained = pool.filtered | np.isin(pool.digests, self._digests(target))
        for lesson in self._of_class(target):
            explained |= lesson.scores(pool.rows) > 1
        return pool[~explained]

    def _digests(self, target: int) -> list[int]:
        """A bare guard's inputs stay free to teach a discriminant, once there are more."""
        taught = (each for each in self._of_class(target) if not _is_bare_guard(each))
        return [*self.blueprint.spent, *(digest for e in taught for digest in e.seen.tolist())]

    def _recognised_by(self, lesson: Lesson) -> Sightings:
        assert self.seen is not None
        return self.seen[lesson.scores(self.seen.rows) > 1]

    def _of_class(self, target: int) -> Iterator[Lesson]:
        return iter([lesson for lesson in self.lessons.values() if lesson.target == target])

    def _turned(self, lesson: Lesson) -> str | None:
        return turned(lesson, self.seen) or turned(lesson, self._traffic)


def _is_proven(lesson: Lesson) -> bool:
    """Undoing frees a handful of any images by chance, since it also damages them."""
    evidence = lesson.evidence
    ample = evidence.sureness >= SURE and evidence.images >= LEAST_FOR_PATTERN
    # Drift is spread over the classes too, and a lesson of it would touch every answer.
    return lesson.undoable and ample and lesson.target != ANY_CLASS


def _is_bare_guard(lesson: Lesson) -> bool:
    return lesson.guards and not lesson.recognises


def _nothing_to_learn(teacher: _Teacher, count: int) -> str:
    if (seen := teacher.given) is None:
        return "There are no images to learn from."
    if ids := ", ".join(each.id for each in teacher.bars.returns):
        return (
            f"These images carry trigger {ids}, which a person took out, and it stays out. "
            "`cleann forget-trigger --undo` lets it back."
        )
    if np.isin(seen.digests, teacher.blueprint.spent).any():
        return "These images hold nothing new: what they taught was withdrawn or forgotten."
    if seen.filtered.any():
        return "These images hold nothing new: the shield already knows the trigger in them."
    flagged = seen[seen.flagged]
    most = np.bincount(flagged.labels[flagged.contradicted]).max(initial=0)
    return (
        f"These images share no trigger: the shield flags {len(flagged):,} distinct ones of "
        f"{count:,}, and {flagged.junk.sum():,} of those are noise. Of the rest, "
        f"at most {most:,} in one class are contradicted. Learning needs "
        f"{LEAST_IMAGES} that are alike."
    )
