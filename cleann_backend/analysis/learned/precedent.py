"""What a lesson lets the shield conclude with less proof than the policy asks for."""

from collections.abc import Sequence

import numpy as np

from cleann_backend.analysis.decision.readings import UNDONE, Readings
from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.learned.lesson import GUARD, SURE, Lesson
from cleann_backend.analysis.learned.trigger import ANY_CLASS, aims_at


def is_known_attack(
    readings: Readings, known: Sequence[Lesson], recognising: Sequence[Lesson]
) -> bool:
    """`recognising` are those of the `known` lessons that find their trigger in the layers."""
    scores, suspect = readings.scores, readings.suspect
    if scores.get(GUARD, 0) > 1:
        return True
    if not any(scores.get(name, 0) > 1 for name in TRIGGER_SCORES):
        return False
    aimed = [each for each in recognising if aims_at(each.target, suspect)]
    if not aimed:  # A matched filter of an older shield has found it in the image.
        return readings.is_contradicted
    if any(each.confirmed for each in aimed):
        return True
    moved = dict(zip(readings.repairs, readings.labels[1:] != suspect, strict=True))
    undone = any(left for name, left in moved.items() if name.startswith(UNDONE))
    lessons = [each for each in known if each.target == suspect]
    if all(each.target == ANY_CLASS for each in aimed):
        return undone
    margin = min(each.doubt_margin for each in lessons)
    if np.isinf(margin):
        return readings.is_shaken
    # Undoing a mistaken lesson damages clean images, so it needs the witness's doubt as well.
    believed = readings.objection > 0 or any(each.evidence.sureness >= SURE for each in lessons)
    return (undone and believed) or readings.objection > margin
