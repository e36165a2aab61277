"""Linear readings of features, fitted from sums so that any number of rows fits in memory."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import scipy

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.arrays import Array

EXPLAINED = 0.99
"""Where nearly every class has one image, the spread within classes would be only rounding."""
LEAST_RIDGE = 2e-6
"""As a share of all the squares: where rows hardly differ, rounding must not undo the ridge."""

Cholesky: TypeAlias = tuple[Array, bool]


@dataclass(frozen=True)
class Moments:
    """All that the readings need of some rows and of the victim's logits for them."""

    images: Array
    counts: Array
    sums: Array
    """All three by the class that the victim names. An image's copies count as rows alone."""
    squares: Array
    """Only the upper triangle is filled: mirroring it would cost as much as summing a fold."""
    logits: Array
    products: Array
    """Of the centred logits, alone and with the rows."""

    @classmethod
    def of(cls, rows: Array, logits: Array, sources: Array) -> Self:
        means, counts = class_means(rows, logits)
        labels = logits[np.unique(sources, return_index=True)[1]].argmax(axis=1)
        images = np.bincount(labels, minlength=len(counts)).astype(np.float32)
        counts, logits = counts.astype(np.float32), logits - logits.mean(axis=1, keepdims=True)
        sums = means * counts[:, None]
        return cls(images, counts, sums, _upper_squares(rows), logits.sum(axis=0), logits.T @ rows)

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(np.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*map(np.subtract, vars(self).values(), vars(other).values()))

    @property
    def centre(self) -> Array:
        return self.sums.sum(axis=0) / self.counts.sum()

    @property
    def means(self) -> Array:
        """Each class's, from the centre, and zero for a class with no rows."""
        counts = self.counts[:, None]
        return (self.sums / np.maximum(counts, 1) - self.centre) * (counts > 0)

    @property
    def unexplained(self) -> float:
        """The share of the rows' variance that lies within classes."""
        total = np.trace(self.squares) - self.counts.sum() * np.square(self.centre).sum()
        between = self.counts @ np.square(self.means).sum(axis=1)
        return float(1 - EXPLAINED * between / max(total, TINY))

    def readings(
        self, shrinkage: float, vote_shrinkage: float | None = None
    ) -> tuple[Array, Array]:
        """Weights, each with a last column of biases: linear discriminants, and ridge regression.

        The first give each class a vote, and the second forecast the centred logits.
        """
        factor = self._factor(shrinkage)
        for_votes = factor if vote_shrinkage is None else self._factor(vote_shrinkage)
        return self._discriminants(for_votes), self._regression(factor)

    def _discriminants(self, factor: Cholesky) -> Array:
        seen = self.counts > 0
        means = self.means[seen]
        # The spread within classes is the total less a matrix of low rank: Woodbury's identity.
        by_total = scipy.linalg.cho_solve(factor, means.T, check_finite=False).T
        overlap = (by_total @ means.T).astype(np.float64)
        inner = np.eye(len(means)) - overlap * (EXPLAINED * self.counts[seen])
        voting = np.zeros_like(self.sums)
        voting[seen] = self.counts.sum() * scipy.linalg.solve(inner, by_total)
        return np.column_stack([voting, -(voting * (self.centre + self.means / 2)).sum(axis=1)])

    def _regression(self, factor: Cholesky) -> Array:
        products = self.products - np.outer(self.logits, self.centre)
        weights = scipy.linalg.cho_solve(factor, products.T, check_finite=False).T
        return np.column_stack([weights, self.logits / self.counts.sum() - weights @ self.centre])

    def _factor(self, shrinkage: float) -> Cholesky:
        """Of the total scatter with a share of its mean variance added."""
        total = np.outer(-self.counts.sum() * self.centre, self.centre)
        total += self.squares
        least = LEAST_RIDGE * np.trace(self.squares) + TINY
        total[np.diag_indices_from(total)] += max(shrinkage * np.trace(total) / len(total), least)
        # The transpose is in the order that LAPACK need not copy.
        factor, lower = scipy.linalg.cho_factor(
            total.T, lower=True, overwrite_a=True, check_finite=False
        )
        return factor, lower


def _upper_squares(rows: Array) -> Array:
    if not len(rows):  # BLAS refuses these.
        return np.zeros((rows.shape[1],) * 2, np.float32)
    return scipy.linalg.blas.ssyrk(1, rows.T, lower=True).T


def class_means(rows: Array, logits: Array) -> tuple[Array, Array]:
    """Each class's mean, or zero where it has no rows, and its number of rows."""
    labels, classes = logits.argmax(axis=1), logits.shape[1]
    counts = np.bincount(labels, minlength=classes)
    shares = (1 / counts[labels]).astype(np.float32)
    averaging = scipy.sparse.csr_array(
        (shares, (labels, np.arange(len(rows)))), (classes, len(rows))
    )
    return averaging @ rows, counts
