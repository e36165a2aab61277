"""How far the features lie from those of the class that the victim names."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy

from cleann_backend.analysis.algebra.linear import class_means
from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.algebra.sparse import principal_axes, signed_roots
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator, in_bfloat16

LEAST_RANK, MOST_RANK = 96, 512
SHRINKAGE = 1.0
LEAST_NOISE_SHARE = 0.01


@dataclass(frozen=True)
class ClassDistance:
    """Mahalanobis distance under probabilistic LDA.

    Classes share one covariance, and each one's mean is only as sure as its images make it. A
    class with no images falls back to the spread of all classes together.
    """

    name: ClassVar[str] = "distance"
    reads: ClassVar[str] = "features"
    scores: ClassVar[dict[str, float]] = {"distance": 0.15}

    centre: Array
    axes: Array
    """The principal axes, and below them the same turned so that every covariance is diagonal."""
    weights: Array
    """With `bias`, each class's distance from `_terms`."""
    bias: Array

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        rows = signed_roots(sample.values)
        centre = rows.mean(axis=0)
        rows -= centre
        rank = int(np.clip(2 * sample.logits.shape[1], LEAST_RANK, MOST_RANK))
        axes, _ = principal_axes(rows, rank, recipe.rng)
        reduced = rows @ axes.T
        means, counts = class_means(reduced, sample.logits)
        spread = (reduced - means[sample.logits.argmax(axis=1)]).astype(np.float64)
        freedom = max(len(rows) - np.count_nonzero(counts), 1)
        within = spread.T @ spread / freedom
        between = (means.T * counts) @ means / len(rows)

        total = float(np.einsum("ij,ij->", rows, rows, dtype=np.float64)) / len(rows)
        outside = max(total - float(np.square(reduced).sum()) / len(rows), 0)
        noise = max(np.trace(within) + outside, LEAST_NOISE_SHARE * total) / rows.shape[1]
        # Every direction has at least this variance, and those outside the axes have just this.
        floor = SHRINKAGE * noise + outside / max(rows.shape[1] - len(axes), 1) + TINY
        prior, turn = scipy.linalg.eigh(between, within + floor * np.eye(len(axes)))
        prior = np.maximum(prior, 0)

        images = counts[:, None] * sample.images / len(rows)
        doubt = prior / (1 + images * prior)
        precision, expected = 1 / (1 + doubt), images * doubt * (means @ turn)
        weights = [-2 * precision * expected, precision, np.full((len(counts), 1), 1 / floor)]
        return cls(
            centre,
            in_bfloat16(np.vstack([axes, turn.T @ axes])),
            np.hstack(weights).astype(np.float32),
            (precision * expected**2).sum(axis=1).astype(np.float32),
        )

    @property
    def width(self) -> int:
        return len(self.bias)

    def observer(self, engine: Engine) -> Operator:
        project, combine = engine.affine(self.axes), engine.affine(self.weights, self.bias)

        def distances(features: Array) -> Array:
            """From the turned coordinates, their squares, and what lies outside the axes."""
            rows = signed_roots(features) - self.centre
            projected, rank = project(rows), len(self.axes) // 2
            along, turned = projected[:, :rank], projected[:, rank:]
            outside = np.square(rows).sum(axis=1) - np.square(along).sum(axis=1)
            return combine(np.concatenate([turned, np.square(turned), outside[:, None]], axis=1))

        return distances

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        return {"distance": evidence[np.arange(len(logits)), logits.argmax(axis=1)]}
