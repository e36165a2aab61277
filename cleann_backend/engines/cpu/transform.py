"""The DCT of a whole plane by Lee's halving: at 224 pixels, a tenth of two products' work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.strips import add_product, zeros
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import Index, Value, Variable, constant, loop, shuffle

WHOLE = Span(0, LANES)

_MOST_WAYS = 8
"""Three halvings fit in the registers, and so take one pass over memory."""

_MOST_UNROLLED = 11


class Plan(NamedTuple):
    twiddles: Array
    """For a block of `size` values, from `twiddles[size // 2]` on."""
    base: Array
    """The plain DCT of the blocks, of odd size, that halving leaves."""
    squared_gains: Array
    """The results are not yet orthonormal: their squares want these."""


def plan(length: int) -> Plan:
    twiddles, size = np.zeros(length), length
    while size % 2 == 0:
        twiddles[size // 2 : size] = 0.5 / np.cos(np.pi * (np.arange(size // 2) + 0.5) / size)
        size //= 2
    base = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    gains = np.where(np.arange(length), 2, 1) / length
    return Plan(*(values.astype(np.float32) for values in (twiddles, base, gains)))


def down_columns(read: Callable[[Value], Value], twiddles: Memory, base: Memory) -> Memory:
    """[length, LANES]: the DCT of a register of columns, whose rows `read` gives."""
    length = size = len(twiddles)
    strip, spare, splits = scratch(length, LANES), scratch(length, LANES), []
    while size > len(base):
        splits.append(ways := min(size // len(base), _MOST_WAYS))
        _split(read, spare, size, ways, twiddles)
        strip, spare, size = spare, strip, size // ways
        read = reader(strip, WHOLE)
    _transform_blocks(read, spare, base)
    for ways in reversed(splits):
        _merge(spare, strip, size, ways)
        strip, spare, size = spare, strip, size * ways
    return spare


def reader(plane: Memory, span: Span) -> Callable[[Value], Value]:
    return lambda row: plane[row, span]


def store_transposed(strip: Memory, target: Memory, first_row: Index) -> None:
    for start in loop(len(strip), step=LANES):
        rows = [strip[start + row, WHOLE].parts[0] for row in range(LANES)]
        for _ in range(LANES.bit_length() - 1):
            pairs = zip(rows[: LANES // 2], rows[LANES // 2 :], strict=True)
            rows = [shuffle(*pair, _zipped(half)) for pair in pairs for half in (0, LANES // 2)]
        for row, register in enumerate(rows):
            target[first_row + row, Span(start, LANES)] = Value(register)


def _zipped(first: int) -> list[int]:
    return [first + lane + side for lane in range(LANES // 2) for side in (0, LANES)]


def _split(
    read: Callable[[Value], Value], target: Memory, size: int, ways: int, twiddles: Memory
) -> None:
    """Halves each block of `size` into sums and gaps, and those again, until there are `ways`."""

    def parts(start: Value, at: Value, count: int) -> list[Value]:
        if count == 1:
            return [read(start + at)]
        half = size // count
        nears, fars = (parts(start, each, count // 2) for each in (at, 2 * half - 1 - at))
        pairs, twiddle = zip(nears, fars, strict=True), twiddles[half + at]
        return [part for near, far in pairs for part in (near + far, (near - far) * twiddle)]

    for start in loop(len(target), step=size):
        for at in loop(size // ways):
            for way, part in enumerate(parts(start, at, ways)):
                target[start + at + way * (size // ways), WHOLE] = part


def _transform_blocks(read: Callable[[Value], Value], target: Memory, base: Memory) -> None:
    size = len(base)
    for start in loop(len(target), step=size):
        totals = [Variable(zeros(LANES)) for _ in range(size)]
        for at in map(constant, range(size) if size <= _MOST_UNROLLED else loop(size)):
            row = read(start + at)
            for frequency, total in enumerate(totals):
                total.value = add_product(total.value, base[frequency, at], row)
        for frequency, total in enumerate(totals):
            target[start + frequency, WHOLE] = total.value


def _merge(source: Memory, target: Memory, size: int, ways: int) -> None:
    """From the DCTs of the `ways` blocks of `size` that a split gave, to that of their whole."""

    def merged(rows: Memory, count: int, is_last: bool) -> list[Value]:
        if count == 1:
            return [rows[0, WHOLE]]
        later = rows.part(count // 2 * size)
        sums, gaps = (merged(each, count // 2, is_last) for each in (rows, later))
        following = [*gaps[1:], zeros(LANES) if is_last else later[1, WHOLE]]
        terms = zip(sums, gaps, following, strict=True)
        return [each for even, gap, after in terms for each in (even, gap + after)]

    def write(start: Value, at: Index, is_last: bool) -> None:
        for way, row in enumerate(merged(source.part(start + at), ways, is_last)):
            target[start + at * ways + way, WHOLE] = row

    for start in loop(len(source), step=size * ways):
        for at in loop(size - 1):
            write(start, at, is_last=False)
        write(start, size - 1, is_last=True)
