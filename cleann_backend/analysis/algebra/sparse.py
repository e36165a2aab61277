"""Dictionary learning by column selection (CSSD), and the SVD that goes before it."""

import numpy as np
import scipy

from cleann_backend.arrays import Array
from cleann_backend.engines import Engine

ROUNDS = 6
SPARE_DIRECTIONS = 16


def unit_rows(rows: Array) -> Array:
    """A row of zeros stays as it is."""
    lengths = np.sqrt(np.square(rows).sum(axis=1, keepdims=True))
    return (rows / (lengths + (1 - (lengths > 0).astype(np.float32)))).astype(np.float32)


def select_atoms(
    signals: Array, count: int, sparsity: int, engine: Engine, rng: np.random.Generator
) -> Array:
    """Indices of up to `count` signals, each round's drawn by how badly the earlier ones code them.

    The paper draws by projection error, which is zero as soon as the atoms span the space. The
    sparse reconstruction error keeps telling signals apart.
    """
    units = unit_rows(signals)
    candidates = np.flatnonzero(units.any(axis=1))
    if len(candidates) <= count:
        return candidates
    chosen, errors = candidates[:0], np.ones(len(candidates))
    for places in np.array_split(np.arange(count), min(ROUNDS, count)):
        if len(chosen):
            residual = engine.sparse_residual(units[chosen], min(sparsity, len(chosen)))
            errors = np.linalg.norm(residual(units[candidates]), axis=1).astype(np.float64) + 1e-9
        drawn = rng.choice(len(candidates), len(places), replace=False, p=errors / errors.sum())
        chosen, candidates = np.append(chosen, candidates[drawn]), np.delete(candidates, drawn)
    return chosen


def atoms_from(signals: Array) -> Array:
    """The signals as a dictionary. With none to learn from, any one atom will do."""
    return unit_rows(signals) if len(signals) else np.eye(1, signals.shape[1], dtype=np.float32)


def principal_axes(rows: Array, rank: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Up to `rank` leading right singular vectors, as rows, and the energy along each."""
    span, rank = None, min(rank, len(rows))
    if rows.shape[1] > 2 * (rank + SPARE_DIRECTIONS):
        # Subspace iteration: a full SVD of thousands of features would take most of the fit.
        span = rng.standard_normal((rows.shape[1], rank + SPARE_DIRECTIONS), dtype=np.float32)
        for _ in range(2):
            span = scipy.linalg.qr(rows.T @ (rows @ span), mode="economic")[0]
        rows = rows @ span
    energy, vectors = scipy.linalg.eigh((rows.T @ rows).astype(np.float64))
    energy, vectors = energy[::-1][:rank], vectors[:, ::-1][:, :rank]
    axes = vectors if span is None else span @ vectors
    return np.ascontiguousarray(axes.T, dtype=np.float32), np.maximum(energy, 0)


def signed_roots(values: Array) -> Array:
    """Activations have heavy tails; their square roots are much nearer to Gaussian."""
    return np.copysign(np.sqrt(np.abs(values)), values)
