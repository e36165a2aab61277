"""Find the atom that correlates most with a residual, in float32.

One product gives a signal's correlation with every atom. Its residual is the signal plus a tally
of chosen atoms, so the residual's correlations are those plus the same tally of Gram rows.
"""

from cleann_backend.engines.cpu.gram import GramRows
from cleann_backend.engines.cpu.memory import Memory, Span, lanes_of, scratch, temporary
from cleann_backend.engines.cpu.product import multiply
from cleann_backend.engines.cpu.strips import (
    folded,
    larger,
    lowest_bit,
    magnitude,
    reduced,
    smaller,
    words,
    zeros,
)
from cleann_backend.engines.cpu.tracing import FLOAT, INT, Index, Value, Variable, constant


class Search:
    """Without a `gram` matrix, rows must be correlated anew before every step."""

    def __init__(
        self, atoms: Memory, residuals: Memory, panels: Memory, gram: GramRows | None
    ) -> None:
        self._atoms, self._panels, self._gram, self._residuals = atoms, panels, gram, residuals
        kind = FLOAT if gram is None else gram.kind
        self._correlations = scratch(len(residuals), len(atoms), kind=kind)

    def correlate(self, first: Index, count: Value) -> None:
        def keep(row: Index, span: Span, sums: Value) -> None:
            self._correlations[first + row, span] = sums

        multiply(self._residuals.part(first), count, self._panels, keep)

    def best(self, row: Value, chosen: Memory, step: Value) -> Value:
        """The first atom of largest magnitude, after the `step` that were `chosen` before."""
        magnitudes, peak = self._magnitudes(row, self._tally(row), chosen, step)
        none = len(self._atoms)
        best = Variable(constant(none))
        for start, word in words(magnitudes, peak.equals):
            best.value = smaller(best.value, start + lowest_bit(word, otherwise=none))
        return best.value

    def _tally(self, row: Value) -> Memory:
        length = self._atoms.shape[1]
        return self._residuals.row(row).part(length, self._residuals.shape[1] - length)

    def _magnitudes(
        self, row: Value, tally: Memory, chosen: Memory, step: Value
    ) -> tuple[Memory, Value]:
        """Of the residual's correlation with every atom, and the largest of them."""
        kind = INT if tally.kind == FLOAT else tally.kind
        magnitudes, peaks = temporary(len(self._atoms), kind), Variable(zeros(lanes_of(kind), kind))
        correlations, gram = self._correlations.row(row), self._gram
        for span in magnitudes.wide_spans():
            if gram is None:
                strip = magnitude(correlations[span])
            else:
                strip = magnitude(gram.added(correlations, tally, chosen, step, span))
            magnitudes[span] = strip
            peaks.value = larger(peaks.value, folded(strip, larger))
        return magnitudes, reduced(peaks.value, larger)
