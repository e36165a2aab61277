"""Decides whether a flagged input was hijacked, and if so, which class it should have.

Oddness may raise an alarm. Only contradiction may change an answer. Under that one condition,
everything is weighed by fitted numbers, which each shield stores.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.clues import read_clues
from cleann_backend.analysis.decision.readings import Readings, softmax, without
from cleann_backend.analysis.decision.repairs import ROUNDS
from cleann_backend.analysis.decision.signs import read_signs
from cleann_backend.arrays import Array, Record

FILE = Path(__file__).with_name("policy.json")
"""Written by `python -m scripts.tuning fit`."""
PLAIN_LOG_ODDS, PLAIN_BELIEF = 4.0, 0.9


class Ruling(NamedTuple):
    log_odds: float
    """Of a hijack. Minus infinity if nothing names another class."""
    guess: Array
    """Logits for the true class, in which the victim's is ruled out."""
    is_plain: bool = False
    """The hijack and the rival are so clear that further repairs would add nothing."""

    @property
    def is_hijack(self) -> bool:
        return self.log_odds > 0

    @property
    def rival(self) -> int:
        return int(self.guess.argmax())


class Policy(Record):
    """The weights, in log odds, of the `Clues` to the true class and of the `Signs` of a hijack."""

    clues: dict[str, float]
    signs: dict[str, float]

    def guess(self, readings: Readings) -> Array:
        return without(_weighed(read_clues(readings)._asdict(), self.clues), readings.suspect)

    def rule(self, readings: Readings) -> Ruling:
        guess = self.guess(readings)
        if not readings.is_contradicted:
            return Ruling(-np.inf, guess)
        log_odds = float(_weighed(read_signs(readings, guess)._asdict(), self.signs))
        clear = log_odds > PLAIN_LOG_ODDS and softmax(guess).max() > PLAIN_BELIEF
        # A cure gives the client the victim's own scores, and is worth a second round.
        cured = readings.best_repair(int(guess.argmax())) is not None
        return Ruling(log_odds, guess, bool(clear and (cured or ROUNDS[1][0] in readings.repairs)))


@cache
def current_policy() -> Policy:
    """The one that a new fit stores."""
    return Policy.model_validate_json(FILE.read_bytes())


def _weighed(values: Mapping[str, Array], weights: Mapping[str, float]) -> Array:
    return np.sum([weight * values[name] for name, weight in weights.items()], axis=0)
