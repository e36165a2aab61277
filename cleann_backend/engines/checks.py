"""What an engine checks before it trusts a size: compiled kernels do not look at bounds."""

from numbers import Integral

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError


def threads(count: int | None) -> None:
    if count is not None:
        _check_count(count, "threads")


def pursuit_steps(atoms: Array, sparsity: int) -> int:
    """`sparsity`, or fewer where `atoms` cannot hold that many independent rows."""
    if atoms.ndim != 2 or atoms.size == 0:
        raise InputError(f"atoms must be a matrix that is not empty, not shape {atoms.shape}.")
    _check_count(sparsity, "sparsity")
    return min(int(sparsity), *atoms.shape)


def affine_bias(weights: Array, bias: Array | None) -> Array:
    """One number for each row of `weights`: zeros if there is no `bias`."""
    if weights.ndim != 2:
        raise InputError(f"weights must be a matrix, not shape {weights.shape}.")
    if bias is None:
        return np.zeros(len(weights), np.float32)
    if bias.shape != weights.shape[:1]:
        raise InputError(f"bias must have shape {weights.shape[:1]}, not {bias.shape}.")
    return bias


def rows(array: Array, length: int) -> Array:
    """`array` as contiguous float32, copied only if it is not so already."""
    array = array.astype(np.float32, order="C", copy=False)
    if array.ndim != 2 or array.shape[1] != length:
        raise InputError(f"Expected rows of length {length}, not shape {array.shape}.")
    return array


def _check_count(value: object, name: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
