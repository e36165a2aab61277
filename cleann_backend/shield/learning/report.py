"""What one round of learning did."""

from dataclasses import dataclass
from typing import Literal, Self

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.arrays import Array
from cleann_backend.shield.learning.barring import Return
from cleann_backend.stages import Blueprint
from cleann_backend.stages.forms import from_planes

Act = Literal["learned", "improved", "withdrawn"]


@dataclass(frozen=True)
class Change:
    act: Act
    id: str
    target: int
    reason: str


@dataclass(frozen=True)
class LearnedTrigger:
    """Describes one trigger: of those that changed, the new one that has most evidence."""

    target: int
    used: int
    """Distinct images that it was learned from."""
    undone: float
    """The share of those that, with the trigger undone, leave that class and look clean."""
    picture: Array
    """The trigger on the mean clean image, as a batch of one in the victim's input form."""
    keep: Array
    """[height, width]: how much of each pixel the trigger lets through."""
    recognised: float = 0.0
    """The share of the used images that the new score flags, each held out."""
    changes: tuple[Change, ...] = ()
    """Everything that changed, for this trigger and any other."""
    returns: tuple[Return, ...] = ()
    """Triggers that a person took out, which the images carry and which stay out."""

    @classmethod
    def of(cls, lesson: Lesson, blueprint: Blueprint, changes: tuple[Change, ...] = ()) -> Self:
        pixels, evidence = blueprint.pixels, lesson.evidence
        stamped = pixels.clip(lesson.pattern.stamp(pixels.mean[None]))
        return cls(
            lesson.target,
            evidence.images,
            evidence.undone,
            from_planes(stamped, blueprint.victim.spec),
            lesson.pattern.keep.mean(axis=0),
            evidence.recognised,
            changes,
        )
