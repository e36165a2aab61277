"""A learned trigger in words, in JSON and as a picture."""

from typing import Any

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.report.text import percent
from cleann_backend.shield import LearnedTrigger
from cleann_backend.stages import Blueprint
from cleann_backend.victim import VictimSpec


def as_json(lesson: Lesson) -> dict[str, Any]:
    return {
        "id": lesson.id,
        "target": lesson.target,
        "evidence": lesson.evidence.model_dump(mode="json"),
        "undoable": lesson.undoable,
        "confirmed": lesson.confirmed,
        "guards_class": lesson.guards,
    }


def target_of(target: int, spec: VictimSpec) -> str:
    return "any class" if target == ANY_CLASS else f"class {spec.class_title(target)}"


def in_words(lesson: Lesson, spec: VictimSpec) -> str:
    evidence = lesson.evidence
    parts = [f"{lesson.id}: target {target_of(lesson.target, spec)}"]
    if evidence.first_learned:
        parts += [
            f"learned on {evidence.first_learned:%Y-%m-%d} from {evidence.images:,} images",
            f"recognised in {percent(evidence.recognised)}",
            f"undone on {percent(evidence.undone)}",
        ]
    if lesson.confirmed:
        parts.append("confirmed")
    if lesson.guards:
        parts.append("class guarded")
    return ", ".join(parts)


def as_picture(trigger: LearnedTrigger, blueprint: Blueprint) -> bytes:
    from cleann_backend.report.panels import Painter
    from cleann_backend.report.plots import side_by_side

    painter = Painter(blueprint.victim.spec, blueprint.config.preprocess)
    views = {
        "On the mean clean image": painter.pixels(trigger.picture[0]),
        "How much of each pixel it replaces": 1 - trigger.keep,
    }
    return side_by_side(
        f"The trigger for {target_of(trigger.target, blueprint.victim.spec)}", views
    )
