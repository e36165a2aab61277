"""A second opinion on an input's class: the one model that the probe and the witness both are."""

from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import Engine, Operator

USUAL_LEAD = 8.0
"""Votes and logits are scaled so that a fit image's first class typically leads by this."""
HALF_SURE_AT = 2
WELL_KNOWN = 0.7
"""The sureness of a class with five fit images."""
NO_VOTE = np.float32(-1e4)


@dataclass(frozen=True)
class Opinion:
    """Linear readings of a row, fitted to the victim's answers on clean images.

    The evidence begins with a vote for each class, and then a forecast of the victim's logits.
    """

    weights: Array
    bias: Array
    sureness: Array
    """Of each class, from 0 to 1 by its fit images. With none it gets no votes."""

    @property
    def width(self) -> int:
        return len(self.bias)

    def observer(self, engine: Engine) -> Operator:
        return engine.affine(self.weights, self.bias)

    def votes(self, evidence: Array) -> Array:
        return np.where(self.sureness, evidence[:, : len(self.sureness)], NO_VOTE)

    def forecast(self, evidence: Array) -> Array:
        return evidence[:, len(self.sureness) : 2 * len(self.sureness)]


def sureness_of(images: Array) -> Array:
    return (images / (images + HALF_SURE_AT)).astype(np.float32)


def images_behind(sureness: Array) -> Array:
    return HALF_SURE_AT * sureness / np.maximum(1 - sureness, 1e-6)


def usual_lead(votes: Array) -> float:
    if votes.shape[1] < 2:
        return USUAL_LEAD
    second, first = np.sort(votes)[:, -2:].T
    return max(float(np.median(first - second)), TINY)


def shortfall(votes: Array, logits: Array) -> Array:
    """How far below 0 the logits lie, weighted by the odds of the votes."""
    odds = np.exp(votes - votes.max(axis=1, keepdims=True))
    return -(odds * logits).sum(axis=1) / odds.sum(axis=1)
