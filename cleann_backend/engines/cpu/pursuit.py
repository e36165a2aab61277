"""Orthogonal matching pursuit on a block of signals.

A step takes the atom that a search finds, makes it orthogonal to the earlier directions, and takes
that direction out of the residual. Residuals and directions each end in a tally of how much of
every chosen atom they hold, which the same arithmetic keeps, so no system is ever solved.
"""

from cleann_backend.engines.cpu.gram import GramRows, PackedGramRows
from cleann_backend.engines.cpu.layout import round_up
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.product import TILE, block_rows, blocks
from cleann_backend.engines.cpu.search import LONG_PURSUIT, Search
from cleann_backend.engines.cpu.shortlist import ShortlistSearch
from cleann_backend.engines.cpu.strips import (
    add_product,
    add_scaled,
    clear,
    dot,
    dots,
    one_hot,
    smaller,
)
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import INDEX, Index, Value, Variable, loop, when, where
from cleann_backend.engines.protocol import DEPENDENT

_MOST_SLOTS = 3
_GROUP_FLOATS = 32768
"""Fewer rows take turns if what they read at each step would exceed this."""

_STEPS_TAKEN_TWICE = 2
"""The first weights are the largest, and no later step removes what their rounding leaves behind.
That would settle close choices, and differently on each CPU."""

_TALLY_LANES = 3 * LANES
"""One register's sum would wait on itself."""

_OVERLAPS_AT_ONCE = 4
_BATCH_FLOATS = 7168
"""Of earlier directions, which are measured and then subtracted while still in the first cache."""


class Pursuit:
    """A step is a chain of waits, so a few rows take turns, each in a slot of its own."""

    def __init__(
        self,
        atoms: Memory,
        panels: Memory,
        sparsity: int,
        gram: Memory | None = None,
        coherence: Memory | None = None,
    ) -> None:
        count, self._length = atoms.shape
        self._atoms, self._sparsity = atoms, sparsity
        self._width = self._length + round_up(sparsity, LANES)
        self.block = block_rows(panels)
        self.residuals = scratch(self.block, self._width)

        fitting = _GROUP_FLOATS // (sparsity * (self._width + count))
        slots = TILE if gram is None else max(1, min(fitting, _MOST_SLOTS))
        self._chosen = scratch(slots, sparsity, kind=INDEX)
        self._directions = scratch(slots, sparsity, self._width)  # Orthogonal, not normalised.
        self._inverse_energies = scratch(slots, round_up(sparsity, _OVERLAPS_AT_ONCE))
        self._overlaps = scratch(self._inverse_energies.shape[1])  # To add to this step's atom.
        self._batch = round_up(_BATCH_FLOATS // self._width + 1, _OVERLAPS_AT_ONCE)
        self._weights = scratch(slots)  # Of this step's direction, to add to the residual.
        self._gram = None if gram is None else _gram_rows(gram, sparsity, slots)
        if self._gram is None or coherence is None:
            self._search = Search(atoms, self.residuals, panels, self._gram)
        else:
            self._search = ShortlistSearch(atoms, self.residuals, panels, self._gram, coherence)

    def run(self, signals: Memory, count: Value) -> None:
        """Leave the residuals of `count` signals, a block at most, in `residuals`."""
        for row in loop(count):
            residual, last = self.residuals.row(row), self._length - LANES
            clear(residual.part(last, self._width - last))
            residual.copy_from(signals.row(row), signals.shape[1])
        if self._gram is not None:
            self._search.correlate(0, count)
        for first, slots in blocks(count, len(self._chosen)):
            for step in loop(self._sparsity):
                if self._gram is None:
                    self._search.correlate(first, slots)
                for slot in loop(slots):
                    self._choose(first + slot, slot, step)
                for slot in loop(slots):
                    self._add_direction(slot, step)
                self._take_out(first, slots, step)
                if self._sparsity >= LONG_PURSUIT:
                    with when(step < _STEPS_TAKEN_TWICE):
                        self._take_out(first, slots, step)

    def _take_out(self, first: Index, slots: Value, step: Value) -> None:
        for slot in loop(slots):
            self._weigh(first + slot, slot, step)
        for slot in loop(slots):
            direction = self._directions.row(slot).row(step)
            add_scaled(self.residuals.row(first + slot), self._weights[slot], direction)

    def _choose(self, row: Value, slot: Value, step: Value) -> None:
        atom = self._search.best(row, self._chosen.row(slot), step)
        self._chosen[slot, step] = atom
        self._atoms.row(atom).prefetch()
        if self._gram is not None:
            with when(step < self._sparsity - 1):
                self._gram.prefetch(atom)

    def _add_direction(self, slot: Value, step: Value) -> None:
        """The step's atom, less its overlaps with the earlier directions."""
        atom = self._atoms.row(self._chosen[slot, step])
        direction = self._directions.row(slot).row(step)

        def take_batch_from(source: Memory, first: Index) -> None:
            stop = smaller(first + self._batch, step)
            self._find_overlaps(atom, slot, first, stop)
            for span in atom.wide_spans():
                direction[span] = self._with_overlaps(source[span], span, slot, first, stop)

        take_batch_from(atom, 0)
        if self._batch < self._sparsity:
            for first in loop(step, self._batch, self._batch):
                take_batch_from(direction, first)
        # A direction's tally is zero past its own step, so later places have less to sum.
        for own in direction.part(self._length, self._width - self._length).spans(_TALLY_LANES):
            span = Span(self._length + own.start, own.lanes)
            direction[span] = self._with_overlaps(one_hot(own, step), span, slot, own.start, step)

    def _find_overlaps(self, atom: Memory, slot: Value, first: Index, stop: Value) -> None:
        """The last few may repeat a direction, and are not used."""
        directions = self._directions.row(slot)
        together = 2 if self._sparsity - 1 <= 2 else _OVERLAPS_AT_ONCE
        for start in loop(stop, first, together):
            earlier = [smaller(start + i, stop - 1) for i in range(together)]
            products = dots(atom, [directions.row(each) for each in earlier])
            span = Span(start, together)
            self._overlaps[span] = -products * self._inverse_energies[slot, span]

    def _with_overlaps(
        self, strip: Value, span: Span, slot: Value, first: Index, stop: Value
    ) -> Value:
        total = Variable(strip)
        for earlier in loop(stop, first):
            other = self._directions[slot, earlier, span]
            total.value = add_product(total.value, self._overlaps[earlier], other)
        return total.value

    def _weigh(self, row: Value, slot: Value, step: Value) -> None:
        """The weight comes from the direction itself, so rounding cannot make the residual grow.

        An atom that depends on the earlier ones gets none, at this step and so at every later one.
        """
        proper = self._directions.row(slot).row(step).part(0, self._length)
        energy = dot(proper, proper)
        self._inverse_energies[slot, step] = inverse = where(energy < DEPENDENT, 0, 1 / energy)
        self._weights[slot] = -dot(proper, self.residuals.row(row)) * inverse


def _gram_rows(gram: Memory, sparsity: int, slots: int) -> GramRows:
    is_packed = slots == 1 and sparsity >= LONG_PURSUIT
    return PackedGramRows(gram, sparsity) if is_packed else GramRows(gram)
