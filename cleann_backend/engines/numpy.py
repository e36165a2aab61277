"""The plain engine. The others are tested against it, and the `onnx` engine is traced from it."""

from functools import partial

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import checks
from cleann_backend.engines.protocol import DEPENDENT, Engine, Operator

_BLOCK_FLOATS = 1 << 21
"""Rows are pursued in blocks whose largest arrays hold about this many numbers (8 MB)."""


class NumpyEngine(Engine):
    """`threads` is taken for the sake of a like interface: NumPy's BLAS chooses its own."""

    def __init__(self, threads: int | None = None) -> None:
        checks.threads(threads)

    def sparse_residual(self, atoms: Array, sparsity: int) -> Operator:
        steps, length = checks.pursuit_steps(atoms, sparsity), atoms.shape[1]
        pursue = partial(_pursue, np.array(atoms, np.float32), steps)
        row_floats = len(atoms) + steps * length

        def residual(signals: Array) -> Array:
            rows = checks.rows(signals, length)
            blocks = len(rows) * row_floats // _BLOCK_FLOATS + 1
            with np.errstate(all="ignore"):
                if blocks == 1 or not isinstance(rows, np.ndarray):
                    return pursue(rows)
                return np.concatenate(list(map(pursue, np.array_split(rows, blocks))))

        return residual

    def affine(self, weights: Array, bias: Array | None = None) -> Operator:
        offsets = np.array(checks.affine_bias(weights, bias), np.float32)
        columns = np.array(weights.T, np.float32)

        def product(rows: Array) -> Array:
            with np.errstate(all="ignore"):
                return checks.rows(rows, len(columns)) @ columns + offsets

        return product


def _pursue(atoms: Array, steps: int, residuals: Array) -> Array:
    """Orthogonal matching pursuit: take the atom most like what is left, and project it out.

    Every row takes every step, the finished ones with no weight, so that a graph can do the same.
    """
    table = np.asarray(atoms, like=residuals)
    basis, live = None, np.ones((), np.float32)
    for _ in range(steps):
        direction = np.take(table, np.abs(residuals @ atoms.T).argmax(axis=1), axis=0)
        if basis is not None:
            direction = direction - (direction[:, None] @ basis.transpose(0, 2, 1) @ basis)[:, 0]
        energy = np.square(direction).sum(axis=1, keepdims=True)
        live = live * (energy > DEPENDENT)
        direction = direction * (live / np.sqrt(np.maximum(energy, DEPENDENT)))
        residuals = residuals - direction * (direction * residuals).sum(axis=1, keepdims=True)
        basis = direction[:, None] if basis is None else np.hstack([basis, direction[:, None]])
    return residuals
