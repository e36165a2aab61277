"""Lay weights out for the kernels, and wrap the kernels as operators."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import checks
from cleann_backend.engines.cpu import firing, kernels, pictures, shortlist, spectra
from cleann_backend.engines.cpu.jit import Compiled, Kernel
from cleann_backend.engines.cpu.layout import PANEL, as_panels, halved, padded, triangular, zeros
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.threads import default_threads, run_shared
from cleann_backend.engines.protocol import Engine, Operator

MAX_GRAM_ATOMS = 4096
"""Past this (64 MB), every step of OMP correlates the residual with the atoms anew."""

_FEW_ATOMS = 32
"""More are padded coarsely, so that the many small dictionaries of a fit share a few kernels."""

_GRAM_ROWS_AT_ONCE = 256

_SHARE_COST = 10_000_000
"""Multiplications, about a tenth of a millisecond: less is not worth waking a thread for."""


class CpuEngine(Engine):
    """A row's result is the same to the last bit in any batch and on any number of `threads`."""

    def __init__(self, threads: int | None = None) -> None:
        checks.threads(threads)
        self.threads = threads or default_threads()
        self.affine(np.ones((1, 1), np.float32))  # A compiler that does not work must show it now.

    def sparse_residual(self, atoms: Array, sparsity: int) -> Operator:
        settings = _dictionary(atoms, sparsity)
        length, cost = atoms.shape[1], _cost(atoms, settings["sparsity"])
        return self._operator(kernels.sparse_residual, settings, length, (length,), cost)

    def affine(self, weights: Array, bias: Array | None = None) -> Operator:
        offsets = padded(checks.affine_bias(weights, bias), PANEL)
        settings = {"panels": halved(as_panels(weights)), "bias": offsets}
        outputs, length = weights.shape
        return self._operator(kernels.affine, settings, length, (outputs,), weights.size)

    def residual_distance(
        self, atoms: Array, sparsity: int, whitening: Array, bias: Array
    ) -> Operator:
        settings = _dictionary(atoms, sparsity)
        whitening = checks.rows(whitening, atoms.shape[1])
        whitening, bias = triangular(whitening, checks.affine_bias(whitening, bias))
        settings |= {"whitening": as_panels(whitening), "bias": padded(bias, PANEL)}
        cost = _cost(atoms, settings["sparsity"]) + whitening.size // 2
        return self._operator(kernels.residual_distance, settings, atoms.shape[1], (), cost)

    def cutter(self, shape: tuple[int, ...], size: int) -> Operator:
        return pictures.cutter(shape, size) if size in (4, 8) else super().cutter(shape, size)

    def windows(self, shape: tuple[int, ...], size: int) -> Operator:
        return firing.windows(shape, size)

    def firing(self, atoms: int, quiet: float, down: Array, across: Array) -> Operator:
        if atoms % LANES:
            return super().firing(atoms, quiet, down, across)
        return firing.firing(atoms, quiet, down, across)

    def resizer(self, down: Array, across: Array) -> Operator:
        if all(pictures.suits(1, *sides) for sides in zip(down.shape, across.shape, strict=True)):
            return pictures.resizer(down, across)
        return super().resizer(down, across)

    def spectrum_power(self, weights: Array, bases: Sequence[Array]) -> Operator:
        if pictures.suits(*weights.shape):
            return spectra.power_finder(weights, bases[0])
        return super().spectrum_power(weights, bases)

    def spectrum_peak(
        self, weights: Array, bases: Sequence[Array], window: int, quiet: float
    ) -> Operator:
        if pictures.suits(*weights.shape):
            return spectra.peak_finder(weights, bases[0], window, quiet)
        return super().spectrum_peak(weights, bases, window, quiet)

    def _operator(
        self,
        kernel: Kernel,
        settings: dict[str, Any],
        length: int,
        result_shape: tuple[int, ...],
        row_cost: int,
    ) -> Operator:
        compiled = Compiled(kernel, length, math.prod(result_shape), **settings)
        threads, least_rows = self.threads, _SHARE_COST // max(row_cost, 1) + 1

        def operate(rows: Array) -> Array:
            rows = checks.rows(rows, length)
            out = np.empty((len(rows), *result_shape), np.float32)
            if threads == 1 or len(rows) < 2 * least_rows:
                compiled(rows, out)
            else:
                run_shared(compiled, rows, out, threads, least_rows)
            return out

        return operate


def _dictionary(atoms: Array, sparsity: int) -> dict[str, Any]:
    """What a `Pursuit` is made from."""
    steps = checks.pursuit_steps(atoms, sparsity)
    atoms = checks.rows(atoms, atoms.shape[1])
    is_shortlisted = shortlist.suits(atoms, steps)
    if _FEW_ATOMS < len(atoms) < shortlist.LEAST_ATOMS:
        atoms = padded(atoms, 2 * _FEW_ATOMS, 1)
    common = {"atoms": padded(atoms, PANEL, LANES), "sparsity": steps}
    if steps == 1 or len(atoms) > MAX_GRAM_ATOMS:
        return common | {"panels": as_panels(atoms)}
    if is_shortlisted:
        return common | shortlist.integer_weights(atoms)
    return common | {"panels": as_panels(atoms), "gram": _gram(padded(atoms, PANEL, 1))}


def _gram(atoms: Array) -> Array:
    """Summed in float64, so that the order in which BLAS sums does not show."""
    doubles, gram = atoms.astype(np.float64), zeros(len(atoms), len(atoms))
    for first in range(0, len(atoms), _GRAM_ROWS_AT_ONCE):
        rows = slice(first, first + _GRAM_ROWS_AT_ONCE)
        gram[rows] = doubles[rows] @ doubles.T
    return gram


def _cost(atoms: Array, sparsity: int) -> int:
    """Roughly, in multiplications: those of the steps wait on memory, so they count for more."""
    return atoms.size + 2 * sparsity**2 * len(atoms)
