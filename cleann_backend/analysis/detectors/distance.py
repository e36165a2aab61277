"""How far the features lie from those of the class that the victim names."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import scipy

from cleann_backend.analysis.algebra.linear import class_means
from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.algebra.sparse import principal_axes
from cleann_backend.analysis.compiled import twin_of
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator, shortened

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
        rows = _plain_centred_roots(sample.values, np.zeros_like(sample.values[0]))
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
            shortened(np.vstack([axes, turn.T @ axes])),
            np.hstack(weights).astype(np.float32),
            (precision * expected**2).sum(axis=1).astype(np.float32),
        )

    @property
    def width(self) -> int:
        return len(self.bias)

    def observer(self, engine: Engine) -> Operator:
        project, combine = engine.affine(self.axes), engine.affine(self.weights, self.bias)

        def distances(features: Array) -> Array:
            rows = _centred_roots(engine, features, self.centre)
            return combine(_terms(engine, rows, project(rows)))

        return distances

    def judge(self, evidence: Array, logits: Array, engine: Engine | None = None) -> Arrays:
        return {"distance": evidence[np.arange(len(logits)), logits.argmax(axis=1)]}


def _plain_centred_roots(features: Array, centre: Array) -> Array:
    """Activations have heavy tails; their square roots are much nearer to Gaussian."""
    return np.copysign(np.sqrt(np.abs(features)), features) - centre


_centred_roots = twin_of(_plain_centred_roots, 2, 1)(_plain_centred_roots)


def _plain_terms(rows: Array, projected: Array) -> Array:
    """The turned coordinates, their squares, and the squared length outside the axes."""
    along, turned = np.hsplit(projected, 2)
    outside = np.square(rows).sum(axis=1) - np.square(along).sum(axis=1)
    return np.hstack([turned, np.square(turned), outside[:, None]])


@twin_of(_plain_terms, 2, 2, layout="C")
def _terms(rows: Array, projected: Array) -> Array:
    rank = projected.shape[1] // 2
    terms = np.empty((len(rows), 2 * rank + 1), np.float32)
    for row in range(len(rows)):
        outside = np.square(rows[row]).sum()
        for axis in range(rank):
            turned = projected[row, rank + axis]
            terms[row, axis], terms[row, rank + axis] = turned, turned * turned
            outside -= projected[row, axis] ** 2
        terms[row, -1] = outside
    return terms
