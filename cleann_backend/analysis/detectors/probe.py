"""A second opinion from the victim's middle layers, where a triggered image is still itself."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.compiled import twin_of
from cleann_backend.analysis.detectors.opinion import (
    USUAL_LEAD,
    Opinion,
    shortfall,
    sureness_of,
    usual_lead,
)
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, shortened

VOTE_SHRINKAGE, FORECAST_SHRINKAGE = 3.0, 1.0
"""As shares of the mean variance: that within classes, and the whole."""
BLOCK = 1024
"""Values whose covariance is modelled together, which keeps the fit linear in their number."""


@dataclass(frozen=True)
class LayerProbe(Opinion):
    """The opinion that is read from the pooled layers.

    `dissent` is how firmly the victim rejects what the votes say. `excess` is how far its top
    logit passes the forecast, which needs no fit image of that class.
    """

    name: ClassVar[str] = "probe"
    reads: ClassVar[str] = "layers"
    scores: ClassVar[dict[str, float]] = {"dissent": 0.03, "excess": 0.05}

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        centre = sample.values.mean(axis=0)
        rows = sample.values - centre
        logits = sample.logits - sample.logits.mean(axis=1, keepdims=True)
        counts = np.bincount(logits.argmax(axis=1), minlength=logits.shape[1])
        blocks = np.array_split(rows, -(-rows.shape[1] // BLOCK), axis=1)
        votings, forecastings = zip(*(_readings(block, sample) for block in blocks), strict=True)
        voting = np.hstack([each[:, :-1] for each in votings])
        offsets = sum(each[:, -1] for each in votings)
        forecasting = np.hstack([each[:, :-1] for each in forecastings]) / len(blocks)

        votes = (rows @ voting.T + offsets)[:, counts > 0]
        scale = USUAL_LEAD / usual_lead(votes)
        weights = shortened(np.vstack([scale * voting, forecasting]))
        bias = np.concatenate([scale * offsets, logits.mean(axis=0)]) - weights @ centre
        return cls(
            weights, bias.astype(np.float32), sureness_of(counts * sample.images / len(rows))
        )

    def judge(self, evidence: Array, logits: Array, engine: Engine | None = None) -> Arrays:
        dissent, excess = _dissent_and_excess(engine, evidence, logits, self.sureness)
        return {"dissent": dissent, "excess": excess}


def _plain_dissent_and_excess(evidence: Array, logits: Array, sureness: Array) -> Array:
    """Dissent is how far below the top the victim puts the class voted for, on average."""
    (votes, forecast), labels = np.hsplit(evidence, 2), logits.argmax(axis=1)
    dissent = sureness[labels] * shortfall(np.where(sureness, votes, -np.inf), logits)
    excess = -logits.mean(axis=1) - forecast[np.arange(len(labels)), labels]
    return np.array([dissent, excess], np.float32)


@twin_of(_plain_dissent_and_excess, 2, 2, 1)
def _dissent_and_excess(evidence: Array, logits: Array, sureness: Array) -> Array:
    count, classes = logits.shape
    found = np.empty((2, count), np.float32)
    for row in range(count):
        votes, forecast = evidence[row, :classes], evidence[row, classes:]
        label, most, total, short = logits[row].argmax(), -np.inf, 0.0, 0.0
        for other in range(classes):
            most = max(most, votes[other]) if sureness[other] else most
        for other in range(classes):
            odds = np.exp(votes[other] - most) if sureness[other] else 0.0
            total += odds
            short -= odds * logits[row, other]
        found[0, row] = sureness[label] * short / total
        found[1, row] = -logits[row].mean() - forecast[label]
    return found


def _readings(block: Array, sample: Sample) -> tuple[Array, Array]:
    moments = Moments.of(np.ascontiguousarray(block), sample.logits, sample.sources)
    return moments.readings(FORECAST_SHRINKAGE, VOTE_SHRINKAGE * moments.unexplained)
