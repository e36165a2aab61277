"""From a served model's folder to the attacks in its records."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.incident.bursts import Burst, find_bursts
from cleann_backend.triton.incident.outcomes import Outcomes, Requests
from cleann_backend.triton.incident.records import Records
from cleann_backend.triton.incident.survey import Survey
from cleann_backend.triton.repository.history import Entry, History
from cleann_backend.victim.spec import VictimSpec


@dataclass(frozen=True)
class Subject:
    """The little that is needed of a shield, which holds its victim's weights too."""

    victim: VictimSpec
    preprocess: Preprocess
    pixels: PixelStatistics
    false_alarm_rate: float
    lessons: tuple[Lesson, ...]

    @classmethod
    def of(cls, history: History, generation: str) -> "Subject":
        blueprint = history.blueprint(generation)
        return cls(
            blueprint.victim.spec,
            blueprint.config.preprocess,
            blueprint.pixels,
            max(blueprint.summary.expected_fpr, blueprint.config.fpr),
            (*blueprint.known_triggers, *blueprint.barred),
        )


@dataclass(frozen=True)
class Attack:
    target: int
    first: datetime
    last: datetime
    learned: datetime | None
    """When a shield that knew it was first served, which may be before it began."""
    triggers: tuple[Lesson, ...]
    subject: Subject
    """The shield that met it, whose victim may have been replaced since."""
    served: Requests
    stopped: Requests
    suspected: Requests

    @property
    def outcomes(self) -> dict[str, Requests]:
        return {"served": self.served, "stopped": self.stopped, "suspected": self.suspected}


@dataclass(frozen=True)
class Coverage:
    inputs: int
    flagged: int
    journal: tuple[float, float] | None
    """The times of its first and last lines."""
    missed: int
    """Inputs of the attacks that only the quarantine holds."""

    @classmethod
    def of(cls, survey: Survey, bursts: Sequence[Burst]) -> "Coverage":
        traffic, rest = survey.traffic, survey.unjournalled.times
        missed = sum(int(((each.first <= rest) & (rest <= each.last)).sum()) for each in bursts)
        span = (float(traffic[0]), float(traffic[-1])) if len(traffic) else None
        return cls(len(traffic) + len(rest), survey.flagged, span, missed)


@dataclass(frozen=True)
class Incident:
    name: str
    attacks: Sequence[Attack]
    coverage: Coverage
    drift: Sequence[Burst]
    """Runs of contradictions in many classes at once."""
    records: Records
    history: Sequence[Entry]


@contextmanager
def investigate(model: str | Path, since: datetime | None = None) -> Iterator[Incident]:
    """The attacks' requests can be read until the block ends."""
    history = History.of(model)
    history.check_exists()
    shields = _Shields(history)
    records = Records(deployments := shields.deployments(), since)
    if not any(each.quarantine or each.journal for each in deployments):
        raise InputError(
            f"{history.model.name} keeps no records. Export it again with a --config that sets "
            "quarantine.folder and journal.folder."
        )
    survey = Survey.of(records, shields.lessons)
    targets = {lesson.target for lesson in shields.lessons}
    bursts, drift = find_bursts(survey, shields.latest.false_alarm_rate, targets)
    coverage = Coverage.of(survey, bursts)
    del survey  # The second reading needs its memory.
    with tempfile.TemporaryFile() as spool:
        outcomes = [Outcomes(burst, spool) for burst in bursts]
        for page in records.pages([burst.window for burst in bursts]) if bursts else ():
            for each in outcomes:
                each.add(page.lines)
        attacks = [
            shields.attack(each, [b for b in bursts[at + 1 :] if b.target == each.target])
            for at, each in enumerate(outcomes)
            if len(each.served) or len(each.stopped)  # Or its lines have just been removed.
        ]
        name = history.model.name
        yield Incident(name, attacks, coverage, drift, records, shields.entries)


class _Shields:
    """Those that have been served under the model's name, as far as its history keeps them."""

    def __init__(self, history: History) -> None:
        self._history, self.entries = history, history.entries()
        self._kept = [
            (each.generation, each)
            for each in reversed(self.entries)
            if each.generation
            and (each.generation == history.served or history.keeps(each.generation))
        ]
        if not self._kept:
            raise InputError(f"The history of {history.model} keeps no shield.")
        self._subjects: dict[str, Subject] = {}
        self.latest = self._subject(self._kept[0][0])
        lessons = {lesson.id: lesson for lesson in self.latest.lessons}
        for generation, entry in self._kept:
            if not lessons.keys() >= set(entry.triggers):
                with suppress(InputError):
                    lessons = {e.id: e for e in self._subject(generation).lessons} | lessons
        self.lessons = list(lessons.values())

    def deployments(self) -> list[Deployment]:
        return [self._history.manifest(name).deployment for name in dict(self._kept)]

    def attack(self, outcomes: Outcomes, later: Sequence[Burst]) -> Attack:
        """`later` are the attacks on the same class that follow it."""
        kinds = outcomes.served, outcomes.stopped, outcomes.suspected
        first = _as_time(min(each.times.min() for each in kinds if len(each)))
        last = _as_time(max(each.times.max() for each in kinds if len(each)))
        until = _as_time(later[0].first) if later else datetime.max.replace(tzinfo=UTC)
        own = [(self._went_live(e), e) for e in self.lessons if e.target == outcomes.target]
        new = [(when, lesson) for when, lesson in own if when and first <= when < until]
        serving = [entry for _, entry in self._kept if entry.time <= last] or [self._kept[-1][1]]
        known = [(when, lesson) for when, lesson in own if lesson.id in serving[0].triggers]
        triggers: Sequence[tuple[datetime | None, Lesson]] = new or known
        learned = min((when for when, _ in triggers if when), default=None)
        subject = self._subject(str(serving[0].generation))
        lessons = tuple(lesson for _, lesson in triggers)
        return Attack(outcomes.target, first, last, learned, lessons, subject, *kinds)

    def _went_live(self, lesson: Lesson) -> datetime | None:
        entry = next((each for each in self.entries if lesson.id in each.triggers), None)
        return entry.time if entry and entry.author else lesson.evidence.first_learned

    def _subject(self, generation: str) -> Subject:
        if generation not in self._subjects:
            self._subjects[generation] = Subject.of(self._history, generation)
        return self._subjects[generation]


def _as_time(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
