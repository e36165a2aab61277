"""Rows times a matrix held as panels.

Every sum runs in the same order, whatever rows lie beside it. BLAS makes no such promise, and a
last-place difference can change the atom that OMP chooses.
"""

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

from cleann_backend.engines.cpu.layout import PANEL
from cleann_backend.engines.cpu.memory import STRIP_REGISTERS, Memory, Span, size_of
from cleann_backend.engines.cpu.strips import add_product, smaller, widened, zeros
from cleann_backend.engines.cpu.target import HAS_VNNI
from cleann_backend.engines.cpu.tracing import INT, SHORT, Index, Value, Variable, constant, loop

TILE = 3 * STRIP_REGISTERS // 4
"""Rows that share one reading of a panel. Their sums fill three quarters of the registers."""

Keep: TypeAlias = Callable[[Index, Span, Value], None]
"""Is given a row's number, a span of its outputs, and their sums. A row's spans come in order."""

_PANELS_FOR_A_LONE_ROW = 4
"""One panel's sums would wait on each other."""

_SECOND_CACHE_BYTES = 1 << 20


def block_rows(panels: Memory) -> int:
    """Few, so that products are used while still in the cache; more if the weights must stream."""
    streams = math.prod(panels.shape) * size_of(panels.kind) > _SECOND_CACHE_BYTES
    return 4 * TILE if streams else math.lcm(TILE, _tile_rows(panels))


def _tile_rows(panels: Memory) -> int:
    """Without VNNI, integers are multiplied and then added, and need registers in between."""
    return 2 * TILE // 3 if panels.kind == INT and not HAS_VNNI else TILE


def blocks(count: Value, size: int) -> Iterator[tuple[Value, Value]]:
    """A loop over the first row of each, and how many it has."""
    for first in loop(count, step=size):
        yield first, smaller(count - first, size)


def multiply(
    rows: Memory, count: Value, panels: Memory, keep: Keep, triangular: bool = False
) -> None:
    """`rows[:count] @ weights.T`. Of `triangular` weights, the leading zeros are skipped."""
    done = constant(0)
    for height in _tile_rows(panels), TILE // 3:
        stop = count // height * height
        for panel in loop(len(panels)):
            for first in loop(stop, done, height):
                _tile(rows, first, height, panels, panel, 1, keep, triangular)
        done = stop
    for row in loop(count, done):
        multiply_row(rows, row, panels, keep, triangular)


def multiply_row(
    rows: Memory, row: Value, panels: Memory, keep: Keep, triangular: bool = False
) -> None:
    width = _PANELS_FOR_A_LONE_ROW
    left = len(panels) % width
    if len(panels) >= width:
        for panel in loop(len(panels) - left, step=width):
            _tile(rows, row, 1, panels, panel, width, keep, triangular)
    if left:
        _tile(rows, row, 1, panels, constant(len(panels) - left), left, keep, triangular)


def _tile(
    rows: Memory,
    first: Value,
    height: int,
    panels: Memory,
    panel: Value,
    width: int,
    keep: Keep,
    triangular: bool,
) -> None:
    """`height` rows from `first`, times `width` panels from `panel`."""
    rows, panels = rows.part(first), panels.part(panel)
    sums = [[Variable(zeros(PANEL, rows.kind)) for _ in range(width)] for _ in range(height)]
    for i in loop(panels.shape[1], start=panel * PANEL if triangular else 0):
        strips = [panels[each, i, Span(0, PANEL)] for each in range(width)]
        strips = [widened(strip) if strip.kind == SHORT else strip for strip in strips]
        for row, totals in enumerate(sums):
            item = rows[row, i]
            for total, strip in zip(totals, strips, strict=True):
                total.value = add_product(total.value, item, strip)
    for row, totals in enumerate(sums):
        for each, total in enumerate(totals):
            keep(first + row, Span((panel + each) * PANEL, PANEL), total.value)
