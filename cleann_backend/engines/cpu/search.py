"""Find the atom that correlates most with a residual, in float32.

One product gives a signal's correlation with every atom. Its residual is the signal plus a tally
of chosen atoms, so the residual's correlations are those plus the same tally of Gram rows.
"""

from cleann_backend.engines.cpu.memory import Memory, Span, lanes_of, scratch, size_of, temporary
from cleann_backend.engines.cpu.product import multiply
from cleann_backend.engines.cpu.strips import (
    add_product,
    folded,
    larger,
    lowest_bit,
    magnitude,
    reduced,
    smaller,
    words,
    zeros,
)
from cleann_backend.engines.cpu.tracing import (
    FLOAT,
    INT,
    Index,
    Value,
    Variable,
    constant,
    loop,
    where,
)

_MOST_CACHED_BYTES = 1 << 18
_ROWS_AT_ONCE = 4


class Search:
    """Without a `gram` matrix, rows must be correlated anew before every step."""

    def __init__(
        self, atoms: Memory, residuals: Memory, panels: Memory, gram: Memory | None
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
        sums, summed = self._sum_many_rows(self._correlations.row(row), tally, chosen, step)
        for span in magnitudes.wide_spans():
            total = Variable(sums[span])
            if self._gram is not None:
                for earlier in loop(step, summed):
                    gram_row = self._gram[chosen[earlier], span]
                    total.value = add_product(total.value, tally[earlier], gram_row)
            magnitudes[span] = strip = magnitude(total.value)
            peaks.value = larger(peaks.value, folded(strip, larger))
        return magnitudes, reduced(peaks.value, larger)

    def _sum_many_rows(
        self, correlations: Memory, tally: Memory, chosen: Memory, step: Value
    ) -> tuple[Memory, Index]:
        """The correlations plus some of the tally's Gram rows, and how many of them.

        Rows that overflow the cache are read straight through, and backwards at every other step,
        so that a step begins with those which the last one left there.
        """
        gram = self._gram
        if gram is None or len(chosen) * len(gram) * size_of(gram.kind) < _MOST_CACHED_BYTES:
            return correlations, 0
        sums, summed = scratch(len(gram), kind=gram.kind), step & -_ROWS_AT_ONCE
        sums.copy_from(correlations, len(sums))
        for done in loop(summed, step=_ROWS_AT_ONCE):
            first = where((step & 1).equals(0), done, summed - _ROWS_AT_ONCE - done)
            terms = [(tally[first + i], gram.row(chosen[first + i])) for i in range(_ROWS_AT_ONCE)]
            for span in sums.spans():
                total = sums[span]
                for weight, gram_row in terms:
                    total = add_product(total, weight, gram_row[span])
                sums[span] = total
        return sums, summed
