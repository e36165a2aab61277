"""The Gram rows of the atoms chosen so far, which every step of a pursuit sums anew."""

from collections.abc import Callable

from cleann_backend.engines.cpu.memory import Memory, Span, scratch, wide_lanes
from cleann_backend.engines.cpu.strips import add_product
from cleann_backend.engines.cpu.tracing import Value, Variable, loop, when


class GramRows:
    """Read where they lie in the matrix."""

    def __init__(self, gram: Memory) -> None:
        self.kind, self._gram = gram.kind, gram

    def prefetch(self, atom: Value) -> None:
        self._gram.row(atom).prefetch()

    def added(self, row: Memory, tally: Memory, chosen: Memory, step: Value, span: Span) -> Value:
        """One of `row`'s `wide_spans`, plus the first `step` rows times their weights."""
        return _weighted_sum(row[span], tally, step, lambda each: self._gram[chosen[each], span])


class PackedGramRows(GramRows):
    """Copied as they are chosen, so that a long sum reads straight on. For one signal at a time."""

    def __init__(self, gram: Memory, sparsity: int) -> None:
        super().__init__(gram)
        self._lanes = wide_lanes(gram.kind)
        self._packed = scratch(-(-len(gram) // self._lanes), sparsity, self._lanes, kind=gram.kind)

    def prefetch(self, atom: Value) -> None:
        """A whole row at once would stall the core, so `added` asks for each next span."""
        self._gram.row(atom).part(0, self._lanes).prefetch()

    def added(self, row: Memory, tally: Memory, chosen: Memory, step: Value, span: Span) -> Value:
        strips, whole = self._packed.row(span.start // self._lanes), Span(0, span.lanes)
        with when(step > 0):
            newest = self._gram.row(chosen[step - 1])
            newest.part(span.start + span.lanes, self._lanes).prefetch()
            strips[step - 1, whole] = newest[span]
        return _weighted_sum(row[span], tally, step, lambda each: strips[each, whole])


def _weighted_sum(
    first: Value, weights: Memory, count: Value, strip: Callable[[Value], Value]
) -> Value:
    total = Variable(first)
    for each in loop(count):
        total.value = add_product(total.value, weights[each], strip(each))
    return total.value
