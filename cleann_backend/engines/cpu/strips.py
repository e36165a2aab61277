"""Arithmetic on strips, beyond Python's operators. Every sum runs in an order that is fixed."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from operator import add
from typing import Any

from llvmlite import ir

from cleann_backend.engines.cpu.memory import Memory, Span, lanes_of
from cleann_backend.engines.cpu.target import HAS_VNNI, LANES, LEVEL
from cleann_backend.engines.cpu.tracing import (
    BUILDER,
    FLOAT,
    INDEX,
    INT,
    SHORT,
    Index,
    Value,
    Variable,
    apply,
    constant,
    intrinsic,
    loop,
    shuffle,
    where,
)

_WORD_LANES = 64
_BYTES_IN_AVX2 = 32
_MOST_CHAINS = 4
"""Of sums side by side, each of which waits on its last."""

_FALSE = ir.IntType(1)(0)
_SCALED_PRODUCT = {32: "x86.avx2.pmul.hr.sw", 64: "x86.avx512.pmul.hr.sw.512"}
_PAIR_PRODUCTS = {32: "x86.avx2.pmadd.wd", 64: "x86.avx512.pmaddw.d.512"}


def zeros(lanes: int, kind: Any = FLOAT) -> Value:
    register = ir.VectorType(kind, lanes_of(kind))
    return Value(*[register(None)] * (lanes // register.count))


def one_hot(span: Span, index: Value) -> Value:
    """The `span` of a row that is 1 at `index`, and 0 elsewhere."""
    starts, register = range(0, span.lanes, LANES), ir.VectorType(INT, LANES)
    lanes = Value(*(register(list(range(start, start + LANES))) for start in starts))
    return lanes.equals((index - span.start).cast("trunc", INT)).cast("uitofp", FLOAT)


def add_product(total: Value, a: Value, b: Value) -> Value:
    """Floats; or pairs of int16 in each int32; or int16, of which `b` counts in 32768ths."""
    if total.kind == FLOAT:
        return apply(partial(intrinsic, "fmuladd.{}"), a, b, total)
    if total.kind == SHORT:
        return total + apply(partial(intrinsic, _SCALED_PRODUCT[LEVEL.register_bytes]), a, b)
    if HAS_VNNI:
        return apply(partial(intrinsic, "x86.avx512.vpdpwssd.512"), total, a, b)
    return total + apply(_pair_products, a, b)


def _pair_products(a: Any, b: Any) -> Any:
    shorts = (BUILDER.get().bitcast(pairs, ir.VectorType(SHORT, 2 * LANES)) for pairs in (a, b))
    return intrinsic(_PAIR_PRODUCTS[LEVEL.register_bytes], *shorts, returns=a.type)


def widened(halves: Value) -> Value:
    """Two registers of floats from one of their top 16 bits, interleaved."""
    pairs = Value(BUILDER.get().bitcast(*halves.parts, ir.VectorType(INT, LANES)))
    return as_float(Value(*(pairs << 16).parts, *(pairs & -0x10000).parts))


def rounded(floats: Value) -> Value:
    """To the nearest int16, which the sum leaves in its low bits. Defined even for NaN."""
    return (floats + 1.5 * 2**23).cast("bitcast", INT).cast("trunc", SHORT)


def magnitude(value: Value) -> Value:
    """Of a float, as bits: they order as it does, with NaN on top, and integers are quicker."""
    if value.kind == FLOAT:
        return value.cast("bitcast", INT) & 0x7FFFFFFF
    return apply(lambda part: intrinsic("abs.{}", part, _FALSE), value)


def as_float(bits: Value) -> Value:
    return bits.cast("bitcast", FLOAT)


def square_root(value: Value) -> Value:
    return apply(partial(intrinsic, "sqrt.{}"), value)


def larger(a: Index, b: Index) -> Value:
    return apply(partial(intrinsic, "smax.{}"), a, b)


def smaller(a: Index, b: Index) -> Value:
    return apply(partial(intrinsic, "smin.{}"), a, b)


def folded(strip: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Into one register."""
    if (half := len(strip.parts) // 2) == 0:
        return strip
    low, high = Value(*strip.parts[:half]), Value(*strip.parts[half:])
    return combine(folded(low, combine), folded(high, combine))


def reduced(strip: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Into a scalar, by halves."""
    (part,) = folded(strip, combine).parts
    while half := part.type.count // 2:
        low, high = (Value(shuffle(part, part, range(at, at + half))) for at in (0, half))
        (part,) = combine(low, high).parts
    return Value(BUILDER.get().extract_element(part, INT(0)))


def dot(a: Memory, b: Memory) -> Value:
    """Over the length of `a`."""
    chains = [Variable(zeros(LANES)) for _ in range(min(len(a) // (4 * LANES) + 1, _MOST_CHAINS))]
    for span in a.spans():
        for left, right, chain in zip(a[span].parts, b[span].parts, cycle(chains)):
            chain.value = add_product(chain.value, Value(left), Value(right))
    return reduced(Value(*(chain.value.parts[0] for chain in chains)), add)


def dots(a: Memory, rows: list[Memory]) -> Value:
    """A lane for each of two or four `rows`. They share the reading of `a`, and the last sums."""
    totals = [Variable(zeros(LANES)) for _ in rows]
    for span in a.spans():
        for offset in range(0, span.lanes, LANES):
            register = Span(span.start + offset, LANES)
            shared = a[register]
            for total, row in zip(totals, rows, strict=True):
                total.value = add_product(total.value, shared, row[register])
    sums = [total.value for total in totals]
    while len(sums) > 1:
        sums = [_add_neighbours(*pair, LANES) for pair in zip(sums[::2], sums[1::2], strict=True)]
    (merged,) = sums
    while (lanes := merged.parts[0].type.count) > len(rows):
        merged = _add_neighbours(merged, merged, lanes // 2)
    return merged


def _add_neighbours(first: Value, second: Value, lanes: int) -> Value:
    """Of two registers laid end to end."""
    (low,), (high,) = first.parts, second.parts
    even, odd = (shuffle(low, high, range(start, 2 * lanes, 2)) for start in (0, 1))
    return Value(even) + Value(odd)


def largest(row: Memory) -> Value:
    """The largest magnitude among floats."""
    peaks = Variable(zeros(LANES, INT))
    for span in row.spans():
        peaks.value = larger(peaks.value, folded(magnitude(row[span]), larger))
    return as_float(reduced(peaks.value, larger))


def add_scaled(total: Memory, scale: Value, row: Memory) -> None:
    for span in total.spans():
        total[span] = add_product(total[span], scale, row[span])


def clear(row: Memory) -> None:
    for span in row.spans():
        row[span] = zeros(span.lanes, row.kind)


def as_word(truths: Value) -> Value:
    """One bit a lane."""
    parts, size = truths.parts, truths.parts[0].type.count
    if size == _BYTES_IN_AVX2 // 2 and len(parts) % 2 == 0:
        # AVX2 gathers a bit from each byte, so two registers of int16 cost what one does.
        size *= 2
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = tuple(shuffle(first, second, range(size)) for first, second in pairs)
    word = constant(0)
    for number, part in enumerate(parts):
        bits = Value(BUILDER.get().bitcast(part, ir.IntType(size)))
        word |= bits.cast("zext", INDEX) << number * size
    return word


def words(row: Memory, test: Callable[[Value], Value]) -> Iterator[tuple[Index, Value]]:
    """A loop over where each word of lanes starts, and which of its lanes pass the `test`."""
    for span in row.spans():
        for offset in range(0, span.lanes, _WORD_LANES):
            start = span.start + offset
            yield start, as_word(test(row[Span(start, min(_WORD_LANES, span.lanes - offset))]))


def lowest_bit(word: Value, otherwise: Index) -> Value:
    return where(word.equals(0), otherwise, Value(intrinsic("cttz.{}", *word.parts, _FALSE)))


def bit_count(word: Value) -> Value:
    return Value(intrinsic("ctpop.{}", *word.parts))


def set_bits(word: Value) -> Iterator[Value]:
    """A loop over their places, lowest first."""
    left = Variable(word)
    for _ in loop(bit_count(word)):
        yield Value(intrinsic("cttz.{}", *left.value.parts, _FALSE))
        left.value &= left.value - 1
