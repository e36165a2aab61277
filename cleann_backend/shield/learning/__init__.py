"""Learns the attacks in a quarantine, whose contents the attacker chose."""

from cleann_backend.shield.learning.barring import Return
from cleann_backend.shield.learning.lessons import carried_over, forget, recall, with_lessons
from cleann_backend.shield.learning.report import Change, LearnedTrigger
from cleann_backend.shield.learning.teacher import NothingToLearnError, learn_triggers

__all__ = [
    "Change",
    "LearnedTrigger",
    "NothingToLearnError",
    "Return",
    "carried_over",
    "forget",
    "learn_triggers",
    "recall",
    "with_lessons",
]
