"""Find the best atom by estimating in int16, which takes half the arithmetic and half the memory.

The error of an estimate is bounded, so the best atom is among those within two bounds of the
highest. Those few are compared in float32: the estimates change the time, never the choice.
"""

import math

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.gram import GramRows
from cleann_backend.engines.cpu.layout import PANEL, as_panels, padded
from cleann_backend.engines.cpu.memory import Memory, Span, scratch, temporary
from cleann_backend.engines.cpu.product import multiply, multiply_row
from cleann_backend.engines.cpu.search import Candidates, Search
from cleann_backend.engines.cpu.strips import (
    clear,
    dot,
    largest,
    rounded,
    square_root,
)
from cleann_backend.engines.cpu.target import HAS_INTEGER_PRODUCTS
from cleann_backend.engines.cpu.tracing import (
    FLOAT,
    INT,
    SHORT,
    Index,
    Value,
    Variable,
    constant,
    loop,
    repeated,
    when,
    where,
)

LEAST_ATOMS = 256
"""With fewer, rounding a signal and checking the candidates cost what the estimates save."""

_MOST_SHORT = 32767
_ATOM_LENGTH, _SIGNAL_LENGTH = 32400, 30000
"""As integers. The rest of the range is room for errors, and for atoms not quite unit."""

_MOST_ERROR = 1000

_TINY = 1e-30


def suits(atoms: Array, sparsity: int) -> bool:
    """Whether estimates are safe from overflow, and likely to be quicker."""
    if not HAS_INTEGER_PRODUCTS or len(atoms) < LEAST_ATOMS:
        return False
    most_error = _first_error(atoms.shape[1]) + 1.5 * sparsity
    return bool(most_error < _MOST_ERROR and np.einsum("ij,ij->i", atoms, atoms).max() < 1.01)


def integer_weights(atoms: Array) -> dict[str, Array]:
    """The panels, with two values of an atom to each int32, the Gram matrix, and its coherence."""
    pairs = padded(np.rint(atoms * _ATOM_LENGTH), 1, 2, dtype=np.int16).view(np.int32)
    products = atoms @ atoms.T
    np.rint(np.multiply(products, _ATOM_LENGTH, out=products), out=products)
    gram = padded(products, PANEL, PANEL, dtype=np.int16)
    np.fill_diagonal(products, 0)
    coherence = np.array([max(products.max(), -products.min())], np.float32)
    return {"panels": as_panels(pairs, np.int32), "gram": gram, "coherence": coherence}


def _first_error(length: int) -> float:
    """Half a unit in each value of two vectors, by Cauchy-Schwarz, and 2 for lesser roundings."""
    return math.sqrt(length) + 2


class ShortlistSearch(Search):
    """`coherence` holds the largest magnitude off the diagonal of `gram`."""

    def __init__(
        self, atoms: Memory, residuals: Memory, panels: Memory, gram: GramRows, coherence: Memory
    ) -> None:
        super().__init__(atoms, residuals, panels, gram)
        self._coherence = coherence
        self._rounded = scratch(len(residuals), atoms.shape[1], kind=SHORT)
        self._gains = scratch(len(residuals))  # What each row was multiplied by,
        self._sizes = scratch(len(residuals))  # and its largest value before that.

    def correlate(self, first: Index, count: Value) -> None:
        def keep(row: Index, span: Span, sums: Value) -> None:
            self._keep(first + row, span, sums)

        for row in loop(first + count, first):
            self._round(row)
        multiply(self._rounded.view(INT).part(first), count, self._panels, keep)

    def best(self, row: Value, chosen: Memory, step: Value) -> Value:
        """As a residual shrinks, more atoms are in doubt. Rounding it anew shrinks the errors."""
        tally, candidates = self._tally(row), Candidates(len(self._atoms))
        heaviest = Variable(largest(tally) * self._gains[row])
        must_round = Variable(heaviest.value > _MOST_SHORT)
        again = Variable(must_round.value)
        with repeated(again):
            with when(must_round.value):
                self._round(row)
                multiply_row(self._rounded.view(INT), row, self._panels, self._keep)
                clear(tally)
                heaviest.value = constant(0, FLOAT)
            count = candidates.find(*self._estimate(row, chosen, step, heaviest.value))
            is_worthwhile = count * (len(chosen) - step) > len(self._atoms) // 2
            again.value = must_round.value = is_worthwhile & (step > 0) & must_round.value.equals(0)
        return self._exactly_best(row, candidates, count)

    def _estimate(
        self, row: Value, chosen: Memory, step: Value, heaviest: Value
    ) -> tuple[Memory, Value]:
        """Every atom's magnitude, and the least that the best atom's can be.

        `heaviest` is the largest weight in the rounded tally.
        """
        tally = self._tally(row)
        rounded_tally = scratch(len(tally), kind=SHORT)
        for span in tally.spans():
            rounded_tally[span] = rounded(tally[span] * self._gains[row])
        estimates, peak = self._magnitudes(row, rounded_tally, chosen, step)
        # A step's product is rounded, and so is each factor, whose error the other one scales.
        factors = self._coherence[0] + heaviest
        error_a_step = 0.5 + 0.5 / 32768 * factors
        error = _first_error(self._atoms.shape[1]) + step.cast("sitofp", FLOAT) * error_a_step
        # For a residual of zeros every atom would tie, and any will do.
        return estimates, where(self._sizes[row] > 0, peak - rounded(2 * error + 0.5), _MOST_SHORT)

    def _round(self, row: Value) -> None:
        """In two factors, since the squares of a row may be too large or too small for a float."""
        residual, scaled = self._residual(row), temporary(self._atoms.shape[1])
        self._sizes[row] = size = largest(residual)
        coarse = 1 / (size + _TINY)
        for span in scaled.spans():
            scaled[span] = residual[span] * coarse
        fine = _SIGNAL_LENGTH / square_root(dot(scaled, scaled) + _TINY)
        for span in scaled.spans():
            self._rounded[row, span] = rounded(scaled[span] * fine)
        self._gains[row] = coarse * fine

    def _keep(self, row: Index, span: Span, sums: Value) -> None:
        self._correlations[row, span] = (sums >> 15).cast("trunc", SHORT)
