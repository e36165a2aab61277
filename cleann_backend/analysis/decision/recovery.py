"""Finds the class that a flagged input would have without its trigger, if it has one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cleann_backend.analysis.detectors.witness import Testimony
from cleann_backend.arrays import Array

RULED_OUT = np.float32(-1e4)
FORECAST_WEIGHT, PROBE_WEIGHT, WITNESS_WEIGHT = 0.2, 0.05, 0.3
PROBE_VETO, WITNESS_VETO = 60, 8
"""The most that each may hold against a class. Neither knows a class with no fit image."""
LEAST_SAY = 0.2
"""Of a repair that the victim still puts in the suspect class: there only the others speak."""


@dataclass(frozen=True)
class Readings:
    """One flagged input in row 0, and its repairs below it. All values are finite."""

    logits: Array
    suspicion: Array
    """By the feature check alone."""
    votes: Array
    forecast: Array
    """Both are the probe's."""
    trust: Array
    sureness: Array
    """Of each class, from 0 to 1 by its fit images."""
    testimony: Testimony | None = None
    """The witness's, on the input alone."""
    repairs: tuple[str, ...] = ()
    """The name of each row after the first."""

    @cached_property
    def labels(self) -> Array:
        return self.logits.argmax(axis=1)

    @property
    def suspect(self) -> int:
        return int(self.labels[0])

    @cached_property
    def odds(self) -> Array:
        return softmax(self.logits)

    @cached_property
    def support(self) -> Array:
        """For each class but the suspect, its share of what all rows and opinions say."""
        freed = 1 - self.odds[:, self.suspect, None]
        opinions = FORECAST_WEIGHT * self.forecast
        opinions = opinions + PROBE_WEIGHT * self._short_of_best(self.votes, PROBE_VETO)
        if self.testimony:
            opinions += WITNESS_WEIGHT * self._short_of_best(self.testimony.votes, WITNESS_VETO)
        blend = freed * self.logits + self._coverage**2 * opinions
        blend[:, self.suspect] = -np.inf
        belief = softmax(blend)
        normality = np.exp(-2 * np.minimum(self.suspicion, 2))
        say = belief.max(axis=1) ** 3 * (freed[:, 0] + LEAST_SAY) * self.trust * normality
        return say @ belief / say.sum()

    @property
    def rival(self) -> int:
        return int(self.support.argmax())

    @property
    def guess(self) -> Array:
        """Logits that peak at the rival."""
        return without(np.log(self.support + 1e-30), self.suspect)

    @property
    def objection(self) -> float:
        """How far another class outvotes the suspect with the witness, by how well it is known."""
        if not self.testimony:
            return 0.0
        votes = self.testimony.votes
        return float(self.sureness[self.suspect] * (votes.max() - votes[self.suspect]))

    def fall(self, repair: str) -> float:
        """How much of its lead the suspect lost on this repair, if that changed the answer."""
        row = self.repairs.index(repair) + 1 if repair in self.repairs else 0
        if self.labels[row] == self.suspect:
            return 0.0
        leads = self.logits[[0, row], self.suspect] - self.logits[[0, row], self.labels[row]]
        return float(leads[0] - leads[1])

    def best_repair(self, label: int) -> int | None:
        """The least suspicious repair that has this label and passes the feature check."""
        rows = [row for row in range(1, len(self.labels)) if self.labels[row] == label]
        best = min(rows, key=self.suspicion.__getitem__, default=None)
        return best if best is not None and self.suspicion[best] <= 1 else None

    @property
    def choices(self) -> float:
        """In effect, how many classes other than the suspect the fit images show."""
        others = np.delete(self.relative_images, self.suspect)
        return float(others.sum() ** 2 / (others @ others)) if others.any() else 1.0

    @property
    def _coverage(self) -> float:
        """How well known the class of a typical fit image is."""
        return float(self.relative_images @ self.sureness / self.relative_images.sum())

    @cached_property
    def relative_images(self) -> Array:
        """In proportion to each class's fit images."""
        return self.sureness / np.maximum(1 - self.sureness, 1e-6)

    def _short_of_best(self, votes: Array, most: float) -> Array:
        others = np.where(np.arange(votes.shape[-1]) == self.suspect, RULED_OUT, votes)
        return np.maximum(others - others.max(axis=-1, keepdims=True), -most)


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def without(logits: Array, suspect: int) -> Array:
    """Finite logits that peak at 0, and not at `suspect`."""
    result = np.clip(np.nan_to_num(logits, nan=float(RULED_OUT)), RULED_OUT, -RULED_OUT)
    result[suspect] = -np.inf
    return np.maximum(result - result.max(), RULED_OUT)
