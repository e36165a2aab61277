"""Sparse reconstruction for callers outside the shield, whose input has not been checked."""

import numpy as np
from numpy.typing import ArrayLike

from cleann_backend.arrays import Array
from cleann_backend.engines import checks
from cleann_backend.engines.protocol import Engine
from cleann_backend.engines.registry import make_engine
from cleann_backend.errors import InputError

_SAFE_EXPONENT = 20
_NORM_TOLERANCE = 1e-3
"""Wide enough for atoms that were stored in half precision."""


class SparseCoder:
    """Orthogonal matching pursuit (OMP): explains a signal by a few of many fixed patterns.

    Parameters
    ----------
    atoms
        The patterns, [m, l], as rows of unit length.
    sparsity
        The most atoms that a signal is given. It gets fewer once another explains no more.
    engine
        A name that `make_engine` takes, or its result.

    Examples
    --------
    >>> SparseCoder(np.eye(3), sparsity=2).reconstruct([[5, 1, -3]]).tolist()
    [[5.0, 0.0, -3.0]]
    """

    def __init__(self, atoms: ArrayLike, sparsity: int, engine: str | Engine = "cpu") -> None:
        rows = _finite_matrix(atoms, "atoms")
        steps = checks.pursuit_steps(rows, sparsity)
        _check_unit_rows(rows)
        if not isinstance(engine, Engine):
            engine = make_engine(engine)
        self._length = rows.shape[1]
        self._residual = engine.sparse_residual(rows, steps)

    def reconstruct(self, signals: ArrayLike) -> Array:
        """Code each signal, in float32.

        Parameters
        ----------
        signals
            [n, l], and finite.

        Returns
        -------
        ndarray
            [n, l]: each signal's projection on the atoms chosen for it.
        """
        rows = _finite_matrix(signals, "signals")
        if rows.shape[1] != self._length:
            raise InputError(
                f"signals have length {rows.shape[1]}, but the atoms have length {self._length}."
            )
        peaks = np.abs(rows).max(axis=1, initial=0, keepdims=True)
        # Squares of extreme rows leave float32. A power of two rescales them without rounding.
        exponents = np.frexp(peaks)[1]
        if extreme := (np.abs(exponents) > _SAFE_EXPONENT).any():
            rows = np.ldexp(rows, -exponents)
        residuals = self._residual(rows)
        projections = np.subtract(rows, residuals, out=residuals)
        return np.ldexp(projections, exponents) if extreme else projections


def _finite_matrix(values: ArrayLike, name: str) -> Array:
    try:
        matrix = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be rows of one length.") from error
    if matrix.dtype.kind not in "fiub":
        raise InputError(f"{name} must be real numbers, not {matrix.dtype}.")
    if matrix.ndim != 2:
        raise InputError(f"{name} must have two axes, one row each, not shape {matrix.shape}.")
    with np.errstate(over="ignore"):
        matrix = np.ascontiguousarray(matrix, dtype=np.float32)
    if not np.isfinite(matrix).all():
        row = np.isfinite(matrix).all(axis=1).argmin()
        raise InputError(f"Row {row} of {name} holds NaN, infinity or a value beyond float32.")
    return matrix


def _check_unit_rows(atoms: Array) -> None:
    norms = np.sqrt(np.einsum("ij,ij->i", atoms, atoms, dtype=np.float64))
    worst = np.abs(norms - 1).argmax()
    if abs(norms[worst] - 1) > _NORM_TOLERANCE:
        raise InputError(
            f"atoms must be unit rows, but row {worst} has norm {norms[worst]:.4g}: "
            "divide each row by its norm."
        )
