"""The DCT of a whole plane by Lee's halving: at 224 pixels, a tenth of two products' work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.strips import add_product, zeros
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import Index, Value, Variable, loop, shuffle

WHOLE = Span(0, LANES)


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
    strip, spare = scratch(length, LANES), scratch(length, LANES)
    for row in loop(length):
        strip[row, WHOLE] = read(row)
    while size > len(base):
        _halve(strip, spare, size, twiddles)
        strip, spare, size = spare, strip, size // 2
    _transform_blocks(strip, spare, base)
    strip, spare = spare, strip
    while size < length:
        _interleave(strip, spare, size)
        strip, spare, size = spare, strip, 2 * size
    return strip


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


def _halve(source: Memory, target: Memory, size: int, twiddles: Memory) -> None:
    half = size // 2
    for start in loop(len(source), step=size):
        for at in loop(half):
            near, far = source[start + at, WHOLE], source[start + (size - 1) - at, WHOLE]
            target[start + at, WHOLE] = near + far
            target[start + half + at, WHOLE] = (near - far) * twiddles[half + at]


def _transform_blocks(source: Memory, target: Memory, base: Memory) -> None:
    for start in loop(len(source), step=len(base)):
        totals = [Variable(zeros(LANES)) for _ in range(len(base))]
        for at in loop(len(base)):
            row = source[start + at, WHOLE]
            for frequency, total in enumerate(totals):
                total.value = add_product(total.value, base[frequency, at], row)
        for frequency, total in enumerate(totals):
            target[start + frequency, WHOLE] = total.value


def _interleave(source: Memory, target: Memory, half: int) -> None:
    for start in loop(len(source), step=2 * half):
        sums, gaps, block = source.part(start), source.part(start + half), target.part(start)
        for at in loop(half - 1):
            block[2 * at, WHOLE] = sums[at, WHOLE]
            block[2 * at + 1, WHOLE] = gaps[at, WHOLE] + gaps[at + 1, WHOLE]
        block[2 * half - 2, WHOLE] = sums[half - 1, WHOLE]
        block[2 * half - 1, WHOLE] = gaps[half - 1, WHOLE]
