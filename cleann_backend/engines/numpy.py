"""The plain engine. The others are tested against it, and it runs where none can be compiled."""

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
            blocks = np.array_split(rows, len(rows) * row_floats // _BLOCK_FLOATS + 1)
            with np.errstate(all="ignore"):
                return np.concatenate([pursue(block) for block in blocks])

        return residual

    def affine(self, weights: Array, bias: Array | None = None) -> Operator:
        offsets = np.array(checks.affine_bias(weights, bias), np.float32)
        columns = np.array(weights.T, np.float32)

        def product(rows: Array) -> Array:
            with np.errstate(all="ignore"):
                return checks.rows(rows, len(columns)) @ columns + offsets

        return product


def _pursue(atoms: Array, steps: int, signals: Array) -> Array:
    """Orthogonal matching pursuit: take the atom most like what is left, and project it out."""
    residuals = signals.copy()
    basis = np.zeros((len(signals), steps, atoms.shape[1]), np.float32)
    live = np.ones((len(signals), 1), bool)
    for step in range(steps):
        chosen = atoms[np.abs(residuals @ atoms.T).argmax(axis=1)][:, None]
        earlier = basis[:, :step]
        direction = (chosen - chosen @ earlier.swapaxes(1, 2) @ earlier)[:, 0]
        energy = np.square(direction).sum(axis=1, keepdims=True)
        live &= energy >= DEPENDENT
        basis[:, step] = direction = np.where(live, direction / np.sqrt(energy), np.float32(0))
        residuals -= direction * (direction * residuals).sum(axis=1, keepdims=True)
    return residuals
