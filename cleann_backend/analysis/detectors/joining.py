"""Joins the opinions of classifiers that know the classes to what the fit images have taught."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.arrays import Array

MOST_SHORTFALL = 16.0
"""The most that the fit images may hold against a class."""
MOST_EARNED = 0.95
RIDGE = 1e-3
"""Keeps the weights finite where no fit image is ever mistaken."""


class Voices(NamedTuple):
    """Each is a list of [n, classes]: what the fit images taught, and then each opinion."""

    votes: list[Array]
    forecasts: list[Array]

    @classmethod
    def of(cls, votes: Array, forecast: Array, taught: Array, opinions: Array) -> "Voices":
        """`opinions` is logits [n, opinions * classes], and `taught` each class's familiarity.

        The fit images only ever speak against a class, and so never against one that they lack.
        """
        shortfall = np.maximum(votes - votes.max(axis=1, keepdims=True), -MOST_SHORTFALL)
        opined = np.hsplit(opinions, opinions.shape[1] // votes.shape[1])
        heard = [logits - logits.mean(axis=1, keepdims=True) for logits in opined]
        return cls([taught * shortfall, *heard], [forecast, *heard])

    def joined(self, trust: Array) -> list[Array]:
        """The votes and the forecast."""
        return [
            reduce(np.add, map(np.multiply, weights, voices))
            for weights, voices in zip(trust, self, strict=True)
        ]

    def trust(self, logits: Array) -> Array:
        """[2, voices]: the weights under which they best foresee the victim's answers."""
        centred = logits - logits.mean(axis=1, keepdims=True)
        rows = np.reshape(self.forecasts, (len(self.forecasts), -1)).T
        forecasting, _ = scipy.optimize.nnls(rows, centred.ravel())
        voting = _likeliest(np.array(self.votes), logits.argmax(axis=1))
        return np.array([voting, forecasting], np.float32)

    def earned(self, logits: Array) -> float:
        """How far the best opinion's agreement with the victim passes chance, from 0 to 1."""
        labels = logits.argmax(axis=1)
        chance = float(np.square(np.bincount(labels) / len(labels)).sum())
        agreement = float((np.argmax(self.votes[1:], axis=2) == labels).mean(axis=1).max())
        return float(np.clip((agreement - chance) / max(1 - chance, TINY), 0, MOST_EARNED))


def _likeliest(votes: Array, labels: Array) -> Array:
    """Multinomial logistic regression, with one weight for each voice."""
    spreads = np.ptp(votes, axis=2).mean(axis=1) + TINY
    votes = votes.astype(np.float64) / spreads[:, None, None]
    own = votes[:, np.arange(len(labels)), labels].mean(axis=1)

    def loss(weights: Array) -> tuple[float, Array]:
        joined = np.tensordot(weights, votes, 1)
        expected = (scipy.special.softmax(joined, axis=1) * votes).sum(axis=2).mean(axis=1)
        value = scipy.special.logsumexp(joined, axis=1).mean() - weights @ own
        return value + RIDGE * weights @ weights / 2, expected - own + RIDGE * weights

    found = scipy.optimize.minimize(
        loss, np.ones(len(votes)), jac=True, bounds=[(0, None)] * len(votes)
    )
    return found.x / spreads
