"""Arrays as a kernel sees them, read and written a scalar or a strip at a time."""

import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

from llvmlite import ir

from cleann_backend.engines.cpu.target import LEVEL, LINE_BYTES
from cleann_backend.engines.cpu.tracing import (
    BUILDER,
    FLOAT,
    INT,
    Index,
    Value,
    constant,
    intrinsic,
    loop,
    on_stack,
)

BYTE = ir.IntType(8)

STRIP_REGISTERS = LEVEL.register_bytes // 4
"""Half of those that the CPU has."""


class Span(NamedTuple):
    """Where a strip lies along the last axis."""

    start: Index
    lanes: int


class Memory:
    """Contiguous. `memory[i]` is a row or a scalar, `memory[i, span]` a strip."""

    def __init__(self, pointer: Any, kind: Any, *shape: int) -> None:
        self.pointer = BUILDER.get().bitcast(pointer, kind.as_pointer())
        self.kind, self.shape = kind, shape

    def __len__(self) -> int:
        return self.shape[0]

    def row(self, index: Index) -> "Memory":
        return Memory(self._address((index,)), self.kind, *self.shape[1:])

    def part(self, start: Index, length: int = 0) -> "Memory":
        """Of the first axis. Its `length` may be left out if nothing will ask for it."""
        return Memory(self._address((start,)), self.kind, length, *self.shape[1:])

    def view(self, kind: Any) -> "Memory":
        last = self.shape[-1] * size_of(self.kind) // size_of(kind)
        return Memory(self.pointer, kind, *self.shape[:-1], last)

    def spans(self, most_lanes: int = 0) -> Iterator[Span]:
        """Over the last axis: a loop of whole strips if there are several, then what is left."""
        length, lanes = self.shape[-1], most_lanes or STRIP_REGISTERS * lanes_of(self.kind)
        looped = length - length % lanes if length > 2 * lanes else 0
        if looped:
            yield from (Span(start, lanes) for start in loop(looped, step=lanes))
        yield from (Span(at, min(lanes, length - at)) for at in range(looped, length, lanes))

    def wide_spans(self) -> Iterator[Span]:
        """For sums over rows, which need few other registers: fewer loops, and none that waits."""
        return self.spans(wide_lanes(self.kind))

    def __getitem__(self, index: Any) -> Value:
        size = size_of(self.kind)
        return Value(*(BUILDER.get().load(at, align=size) for at in self._places(index)))

    def __setitem__(self, index: Any, value: Value) -> None:
        lanes = getattr(value.parts[0].type, "count", 1)
        for part, at in zip(value.parts, self._places(index, lanes), strict=True):
            BUILDER.get().store(part, at, align=size_of(self.kind))

    def copy_from(self, source: "Memory", length: int) -> None:
        """Exactly `length` items, of one axis."""
        whole = length - length % lanes_of(self.kind)
        for span in self.part(0, whole).spans():
            self[span] = source[span]
        while left := length - whole:
            span = Span(whole, 1 << (left.bit_length() - 1))
            self[span] = source[span]
            whole += span.lanes

    def prefetch(self) -> None:
        """Start to bring one axis into the cache."""
        to_read, to_keep, data = INT(0), INT(3), INT(1)
        for span in self.view(BYTE).spans(8 * LINE_BYTES):
            for offset in range(0, span.lanes, LINE_BYTES):
                line = self.view(BYTE).part(span.start + offset).pointer
                intrinsic("prefetch.p0", line, to_read, to_keep, data, returns=ir.VoidType())

    def _places(self, index: Any, lanes: int = 0) -> list[Any]:
        """A pointer for each register."""
        *leading, last = index if type(index) is tuple else (index,)
        if not isinstance(last, Span):
            return [self._address((*leading, last))]
        builder, lanes = BUILDER.get(), lanes or min(last.lanes, lanes_of(self.kind))
        register = ir.VectorType(self.kind, lanes).as_pointer()
        first = builder.bitcast(self._address((*leading, last.start)), register)
        return [builder.gep(first, [INT(i)]) for i in range(last.lanes // lanes)]

    def _address(self, indices: tuple[Index, ...]) -> Any:
        pointer = self.pointer
        for axis, index in enumerate(indices):
            stride = math.prod(self.shape[axis + 1 :])
            offset = constant(index * stride if stride > 1 else index)
            pointer = BUILDER.get().gep(pointer, offset.parts, inbounds=True)
        return pointer


@dataclass
class Arena:
    """The memory that each call brings for its own use."""

    memory: Memory
    used_bytes: int = 0


ARENA: ContextVar[Arena] = ContextVar("arena")


def scratch(*shape: int, kind: Any = FLOAT) -> Memory:
    """Not cleared. It starts on a cache line: a load that straddles two costs double."""
    arena = ARENA.get()
    start = arena.memory.part(arena.used_bytes)
    arena.used_bytes += math.ceil(math.prod(shape) * size_of(kind) / LINE_BYTES) * LINE_BYTES
    return Memory(start.pointer, kind, *shape)


def temporary(length: int, kind: Any = FLOAT) -> Memory:
    """Scratch that stays in registers if it is short, and is only indexed by its `spans`."""
    if length > STRIP_REGISTERS * lanes_of(kind):
        return scratch(length, kind=kind)
    cell = on_stack(ir.ArrayType(kind, length))
    cell.align = LINE_BYTES
    return Memory(cell, kind, length)


def size_of(kind: Any) -> int:
    return 4 if kind == FLOAT else kind.width // 8


def lanes_of(kind: Any) -> int:
    return LEVEL.register_bytes // size_of(kind)


def wide_lanes(kind: Any) -> int:
    return (2 * STRIP_REGISTERS - 2) * lanes_of(kind)
