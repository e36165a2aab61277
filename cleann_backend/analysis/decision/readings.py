"""All that is known of one flagged input, from which a `Policy` decides."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cleann_backend.analysis.detectors.witness import Testimony
from cleann_backend.arrays import Array

RULED_OUT = np.float32(-1e4)
NEAR, RECOGNISED = 0.9, 1.3
"""The remoteness within which the witness surely, or at all, takes an image for a class's."""
BARELY_KNOWN = 0.55
"""A class with three fit images is surer than this."""
UNDONE = "undone "
"""The name of a repair that undoes a learned trigger starts so."""


@dataclass(frozen=True)
class Readings:
    """The input in row 0, and its repairs below it. All values are finite."""

    logits: Array
    suspicion: Array
    """By the feature check alone."""
    votes: Array
    forecast: Array
    taught: Array
    """These three are the probe's. The last is its familiarity of each class."""
    scores: Mapping[str, float]
    """The input's own, each from 0 at its median to 1 at its threshold."""
    familiarity: Array
    """The witness's, or without one the probe's."""
    testimony: Testimony | None = None
    """The witness's, on the input alone."""
    scale: float = 1.0
    """Brings the victim's logits to a usual size."""
    agreement: float = 0.0
    """How often the witness names the victim's class for a clean image."""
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

    @property
    def is_shaken(self) -> bool:
        """Whether some repair changed the victim's answer."""
        return bool((self.labels != self.suspect).any())

    @cached_property
    def is_contradicted(self) -> bool:
        """Whether a repair, the probe or the witness names another class."""
        testimony = self.testimony
        if self.is_shaken:
            return True
        if not self.familiarity[self.suspect]:
            # Votes never go to an unseen class, so they count only if the image is recognised.
            return bool(testimony and testimony.remoteness[testimony.votes.argmax()] < RECOGNISED)
        opinions = [*self.votes] if self.taught[self.suspect] else []
        opinions += [testimony.votes, testimony.forecast] if testimony else []
        return any(opinion.argmax() != self.suspect for opinion in opinions)

    @property
    def objection(self) -> float:
        """How far another class outvotes the suspect with the witness, by how well it is known."""
        if not self.testimony:
            return 0.0
        votes = self.testimony.votes
        return float(self.familiarity[self.suspect] * (votes.max() - votes[self.suspect]))

    @property
    def resemblance(self) -> float:
        """1 if the suspect has one or two fit images, and the image lies as near as a member.

        A like class with more fit images outvotes such a class, even on its own images.
        """
        if not (self.testimony and 0 < self.familiarity[self.suspect] < BARELY_KNOWN):
            return 0.0
        return float(np.interp(self.testimony.remoteness[self.suspect], [NEAR, RECOGNISED], [1, 0]))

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

    def only(self, repairs: Collection[str]) -> Self:
        """As they would be had no other repair been tried."""
        rows = [0, *(row for row, name in enumerate(self.repairs, 1) if name in repairs)]
        return replace(
            self,
            logits=self.logits[rows],
            suspicion=self.suspicion[rows],
            votes=self.votes[rows],
            forecast=self.forecast[rows],
            repairs=tuple(name for name in self.repairs if name in repairs),
        )


def softmax(logits: Array) -> Array:
    odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def without(logits: Array, suspect: int) -> Array:
    """Finite logits that peak at 0, and not at `suspect`."""
    result = np.clip(np.nan_to_num(logits, nan=float(RULED_OUT)), RULED_OUT, -RULED_OUT)
    result[suspect] = -np.inf
    return np.maximum(result - result.max(), RULED_OUT)
