"""Mahalanobis distance, and what Chebyshev's inequality promises about it."""

import numpy as np
import scipy

from cleann_backend.arrays import Array

TINY = 1e-12


def shrunk(covariance: Array, shrinkage: float) -> Array:
    """Adds a share of the mean variance to every direction, so that few samples are enough."""
    result = covariance.copy()
    result[np.diag_indices_from(result)] += shrinkage * np.trace(result) / len(result) + TINY
    return result


def fit_whitening(samples: Array, shrinkage: float) -> tuple[Array, Array]:
    """Weights and bias under which a vector's squared length is its Mahalanobis distance."""
    mean = samples.mean(axis=0, dtype=np.float64)
    centred = samples - mean
    covariance = centred.T @ centred / max(len(samples) - 1, 1)
    weights = scipy.linalg.inv(scipy.linalg.cholesky(shrunk(covariance, shrinkage), lower=True))
    return np.ascontiguousarray(weights, dtype=np.float32), (-weights @ mean).astype(np.float32)


def tail_probability(fpr: float, vectors: int) -> float:
    """The false-alarm rate each of an image's `vectors` may have, for the image to have `fpr`."""
    return 1 - (1 - fpr) ** (1 / vectors)


def chebyshev_threshold(dimensions: int, probability: float) -> float:
    """The distance that a clean vector reaches with at most `probability`, by any distribution."""
    return dimensions / probability


def chebyshev_bound(dimensions: int, threshold: float, samples: int, vectors: int) -> float:
    """The most false alarms an image can have, with mean and covariance taken from `samples`."""
    each = dimensions * (samples**2 - 1 + samples * threshold) / (samples**2 * threshold)
    return 1 - (1 - min(each, 1)) ** vectors
