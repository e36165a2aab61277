"""The clues to the class that a flagged input would have without its trigger.

A clue's meaning must never change, since deployed shields hold weights for it: add another.
"""

from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.readings import UNDONE, Readings, softmax
from cleann_backend.analysis.detectors.opinion import images_behind
from cleann_backend.arrays import Array

MOST_SHORTFALL, MOST_FORECAST_SHORTFALL = 16.0, 30.0
"""No one opinion may hold more than this against a class."""
LEAST_SAY = 0.2
"""Of a row that the victim still puts in the suspect class."""
HARDLY = 0.02
"""A share of the repairs' say that is as good as none."""
LEARNED_SAY = 8.0
"""A repair that undoes a learned trigger counts this many times."""


class Clues(NamedTuple):
    """Each has a value for every class, and the higher speaks for it."""

    named: Array
    """The log of its share of the victim's answers on the repairs that left the suspect class."""
    probe_forecast: Array
    witness_vote: Array
    witness_forecast: Array


def read_clues(readings: Readings) -> Clues:
    """A row has the more say, the further it left the suspect and the more normal it looks."""
    suspect, testimony = readings.suspect, readings.testimony
    is_suspect = np.arange(len(readings.familiarity)) == suspect

    def shortfall(table: Array, most: float = MOST_SHORTFALL) -> Array:
        others = np.where(is_suspect, -np.inf, table.astype(np.float64))
        return np.maximum(others - others.max(axis=-1, keepdims=True), -most)

    trust = [1, *(LEARNED_SAY if name.startswith(UNDONE) else 1 for name in readings.repairs)]
    normality = trust * np.exp(-2 * np.minimum(readings.suspicion, 2, dtype=np.float64))
    freed = (1 - readings.odds[:, suspect]) * normality
    say = freed + LEAST_SAY * normality
    say /= say.sum()
    logits, forecast = (
        shortfall(readings.logits),
        shortfall(readings.forecast, MOST_FORECAST_SHORTFALL),
    )
    silence, heed = np.zeros(len(is_suspect)), _coverage(readings.familiarity)
    return Clues(
        named=np.log(freed @ softmax(logits) / (freed.sum() + HARDLY) + HARDLY),
        probe_forecast=_coverage(readings.taught) * say @ forecast,
        # The witness has nothing against a class that it has never seen.
        witness_vote=heed * (readings.familiarity > 0) * shortfall(testimony.votes)
        if testimony
        else silence,
        witness_forecast=heed * shortfall(readings.scale * testimony.forecast)
        if testimony
        else silence,
    )


def _coverage(familiarity: Array) -> float:
    """Near 1 if the class of a typical fit image is well known."""
    return float(np.average(familiarity, weights=images_behind(familiarity)) ** 2)
