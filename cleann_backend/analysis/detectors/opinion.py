"""A second opinion on an input's class: the one model that the probe and the witness both are."""

from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Engine, Operator

USUAL_LEAD = 8.0
"""Votes and logits are scaled so that a fit image's first class typically leads by this."""
HALF_KNOWN_AT = 2
WELL_KNOWN = 0.7
"""The familiarity of a class with five fit images."""
NO_VOTE = np.float32(-1e4)


@dataclass(frozen=True)
class Opinion:
    """Linear readings of a row, fitted to the victim's answers on clean images.

    The evidence begins with a vote for each class, and then a forecast of the victim's logits.
    """

    weights: Array
    bias: Array
    familiarity: Array
    """Of each class, from 0 to 1 by its fit images. With none it gets no votes."""

    @property
    def width(self) -> int:
        return len(self.bias)

    def observer(self, engine: Engine) -> Operator:
        return engine.affine(self.weights, self.bias)

    def votes(self, evidence: Array) -> Array:
        return np.where(self.familiarity, evidence[:, : len(self.familiarity)], NO_VOTE)

    def forecast(self, evidence: Array) -> Array:
        return evidence[:, len(self.familiarity) : 2 * len(self.familiarity)]


def familiarity_of(images: Array) -> Array:
    return (images / (images + HALF_KNOWN_AT)).astype(np.float32)


def images_behind(familiarity: Array) -> Array:
    return HALF_KNOWN_AT * familiarity / np.maximum(1 - familiarity, 1e-6)


def usual_lead(votes: Array) -> float:
    if votes.shape[1] < 2:
        return USUAL_LEAD
    second, first = np.sort(votes)[:, -2:].T
    return max(float(np.median(first - second)), TINY)


def shortfall(votes: Array, logits: Array) -> Array:
    """How far below 0 the logits lie, weighted by the odds of the votes."""
    odds = np.exp(votes - votes.max(axis=1, keepdims=True))
    return -(odds * logits).sum(axis=1) / odds.sum(axis=1)
