"""Find the atom that correlates most with a residual, in float32.

One product gives a signal's correlation with every atom. Its residual is the signal plus a tally
of chosen atoms, so the residual's correlations are those plus the same tally of Gram rows.
"""

from collections.abc import Iterator

from cleann_backend.engines.cpu.gram import GramRows
from cleann_backend.engines.cpu.memory import Memory, Span, lanes_of, scratch, temporary
from cleann_backend.engines.cpu.product import multiply
from cleann_backend.engines.cpu.strips import (
    bit_count,
    dot,
    folded,
    larger,
    lowest_bit,
    magnitude,
    reduced,
    set_bits,
    smaller,
    words,
    zeros,
)
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import (
    FLOAT,
    INDEX,
    INT,
    Index,
    Value,
    Variable,
    constant,
    loop,
    when,
    where,
)

LONG_PURSUIT = 16
"""Steps. In so long a pursuit, one wrong choice changes all the later ones."""
_CLOSE = 4096
"""In units of a float's last place: atoms this near the best are compared again."""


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
        if len(chosen) >= LONG_PURSUIT:
            candidates = Candidates(len(self._atoms))
            # For a residual of zeros every atom would tie, and any will do.
            least = where(peak > _CLOSE, peak - _CLOSE, _CLOSE + 1)
            return self._exactly_best(row, candidates, candidates.find(magnitudes, least))
        none = len(self._atoms)
        best = Variable(constant(none))
        for start, word in words(magnitudes, peak.equals):
            best.value = smaller(best.value, start + lowest_bit(word, otherwise=none))
        return best.value

    def _exactly_best(self, row: Value, candidates: "Candidates", count: Value) -> Value:
        """By the residual itself, whose rounding errors are far below those of the sums."""
        best, highest = Variable(candidates.first()), Variable(constant(0, INT))
        with when(count > 1):
            for atom in candidates:
                exact = magnitude(dot(self._residual(row), self._atoms.row(atom)))
                best.value = where(exact > highest.value, atom, best.value)
                highest.value = larger(highest.value, exact)
        return best.value

    def _residual(self, row: Value) -> Memory:
        return self._residuals.row(row).part(0, self._atoms.shape[1])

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


class Candidates:
    """Held as a list of the words that have a bit set, which is made without a branch."""

    def __init__(self, atoms: int) -> None:
        self._starts, self._words = (scratch(atoms // LANES, kind=INDEX) for _ in range(2))
        self._listed = Variable(constant(0))

    def find(self, estimates: Memory, least: Value) -> Value:
        """Returns how many reach `least`."""
        self._listed.value, total = constant(0), Variable(constant(0))
        for start, word in words(estimates, lambda strip: strip > least - 1):
            place = self._listed.value
            self._starts[place], self._words[place] = constant(start), word
            self._listed.value += word.differs(0).cast("zext", INDEX)
            total.value += bit_count(word)
        return total.value

    def first(self) -> Value:
        return self._starts[0] + lowest_bit(self._words[0], otherwise=0)

    def __iter__(self) -> Iterator[Value]:
        for place in loop(self._listed.value):
            for lane in set_bits(self._words[place]):
                yield self._starts[place] + lane
