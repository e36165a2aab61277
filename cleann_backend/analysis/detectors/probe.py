"""A second opinion from the victim's middle layers, where a triggered image is still itself."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.detectors.opinion import (
    USUAL_LEAD,
    Opinion,
    familiarity_of,
    shortfall,
    usual_lead,
)
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import in_bfloat16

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
        weights = in_bfloat16(np.vstack([scale * voting, forecasting]))
        bias = np.concatenate([scale * offsets, logits.mean(axis=0)]) - weights @ centre
        return cls(
            weights, bias.astype(np.float32), familiarity_of(counts * sample.images / len(rows))
        )

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        labels = logits.argmax(axis=1)
        foreseen = self.forecast(evidence)[np.arange(len(labels)), labels]
        return {
            "dissent": self.familiarity[labels] * shortfall(self.votes(evidence), logits),
            "excess": -logits.sum(axis=1) / logits.shape[1] - foreseen,
        }


def _readings(block: Array, sample: Sample) -> tuple[Array, Array]:
    moments = Moments.of(np.ascontiguousarray(block), sample.logits, sample.sources)
    return moments.readings(FORECAST_SHRINKAGE, VOTE_SHRINKAGE * moments.unexplained)
