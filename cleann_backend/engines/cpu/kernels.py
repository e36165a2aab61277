"""The entry points. Each takes rows, where to write their results, and how many there are."""

from operator import add
from typing import Any

from cleann_backend.engines.cpu.layout import PANEL
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.product import block_rows, blocks, multiply
from cleann_backend.engines.cpu.pursuit import Pursuit
from cleann_backend.engines.cpu.strips import add_product, clear, reduced
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import Index, Value, loop

_ALIASING_FLOATS = 512
"""Rows that lie a multiple of this apart push each other out of the first cache."""


def affine(rows: Memory, out: Memory, count: Value, panels: Memory, bias: Memory) -> None:
    block, length, outputs = block_rows(panels), rows.shape[1], out.shape[1]
    for first, size in blocks(count, block):
        inputs = rows.part(first)
        if length % _ALIASING_FLOATS == 0:
            inputs = scratch(block, length + LANES)
            _copy_rows(rows.part(first), inputs, size, length)
        if outputs == len(bias):
            _multiply_and_add(inputs, out.part(first), size, panels, bias)
        else:
            results = scratch(block, len(bias))
            _multiply_and_add(inputs, results, size, panels, bias)
            _copy_rows(results, out.part(first), size, outputs)


def sparse_residual(signals: Memory, out: Memory, count: Value, **dictionary: Any) -> None:
    pursuit = Pursuit(**dictionary)
    for first, size in blocks(count, pursuit.block):
        pursuit.run(signals.part(first), size)
        _copy_rows(pursuit.residuals, out.part(first), size, out.shape[1])


def residual_distance(
    signals: Memory, out: Memory, count: Value, whitening: Memory, bias: Memory, **dictionary: Any
) -> None:
    """`whitening` is triangular."""
    pursuit = Pursuit(**dictionary)
    squares, lanes = scratch(pursuit.block, PANEL), Span(0, PANEL)

    def keep(row: Index, span: Span, sums: Value) -> None:
        whitened = sums + bias[span]
        squares[row, lanes] = add_product(squares[row, lanes], whitened, whitened)

    for first, size in blocks(count, pursuit.block):
        pursuit.run(signals.part(first), size)
        for row in loop(size):
            clear(squares.row(row))
        multiply(pursuit.residuals, size, whitening, keep, triangular=True)
        for row in loop(size):
            out[first + row, 0] = reduced(squares[row, lanes], add)


def _multiply_and_add(
    rows: Memory, out: Memory, count: Value, panels: Memory, bias: Memory
) -> None:
    def keep(row: Index, span: Span, sums: Value) -> None:
        out[row, span] = sums + bias[span]

    multiply(rows, count, panels, keep)


def _copy_rows(source: Memory, target: Memory, count: Value, length: int) -> None:
    for row in loop(count):
        target.row(row).copy_from(source.row(row), length)
