"""Kernels over whole images, for the parts of the image analyzer that are not OMP or a product."""

from functools import reduce
from operator import add
from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import checks
from cleann_backend.engines.cpu.jit import Compiled, Kernel
from cleann_backend.engines.cpu.layout import padded
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.strips import (
    add_product,
    as_float,
    larger,
    magnitude,
    reduced,
    smaller,
    zeros,
)
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import FLOAT, INDEX, INT, Value, Variable, loop
from cleann_backend.engines.cpu.transform import WHOLE, down_columns, plan, reader, store_transposed
from cleann_backend.engines.protocol import Operator

SIDE_UNIT, MOST_CHANNELS = 16, 4
"""Sides are whole registers at every level, so that all CPUs take the same path."""


def suits(channels: int, height: int, width: int) -> bool:
    return channels <= MOST_CHANNELS and height % SIDE_UNIT == width % SIDE_UNIT == 0


def cutter(shape: tuple[int, ...], size: int) -> Operator:
    """From planes to their patches, in rows. `size` is a power of two that divides the sides."""
    length = int(np.prod(shape))
    cut = _operator(_cut, length, length, shape=shape, size=size)
    return lambda images: cut(images).reshape(-1, shape[0] * size * size)


def peak_finder(weights: Array, colours: Array, window: int, quiet: float) -> Operator:
    """From planes to [n, 1]: the highest weighted power in their DCT, over the mean around it."""
    down, across = map(plan, weights.shape[1:])
    scaled = weights * np.outer(down.squared_gains, across.squared_gains)
    strips = scaled.reshape(len(weights), -1, LANES, weights.shape[2]).swapaxes(2, 3)
    return _operator(
        _spectrum_peak,
        weights.size,
        1,
        colours=padded(colours, 1, 1),
        weights=padded(strips, 1, 1, 1, 1),
        down_twiddles=down.twiddles,
        down_base=down.base,
        across_twiddles=across.twiddles,
        across_base=across.base,
        window=window,
        quiet=quiet,
    )


def resizer(down: Array, across: Array) -> Operator:
    """From planes to `down.T @ plane @ across`, where each column of the two has one short band."""
    (height, rows), (width, columns) = down.shape, across.shape
    bands = dict(zip(("down", "down_from"), _bands(down), strict=True))
    bands.update(zip(("across", "across_from"), _bands(across), strict=True))
    resize = _operator(_resize, height * width, rows * columns, width=width, **bands)
    return lambda x: resize(x.reshape(-1, height * width)).reshape(len(x), -1, rows, columns)


def _bands(weights: Array) -> tuple[Array, Array]:
    """Each column's band, as a row, and where it starts."""
    used = weights != 0
    firsts, lasts = used.argmax(axis=0), len(used) - used[::-1].argmax(axis=0)
    length = (lasts - firsts).max()
    firsts = np.minimum(firsts, len(used) - length)
    bands = np.take_along_axis(weights.T, firsts[:, None] + np.arange(length), axis=1)
    return padded(bands, 1, 1), firsts.astype(np.int32)


def _operator(kernel: Kernel, length: int, outputs: int, **settings: Any) -> Operator:
    compiled = Compiled(kernel, length, outputs, **settings)

    def operate(images: Array) -> Array:
        out = np.empty((len(images), outputs), np.float32)
        compiled(checks.rows(images.reshape(len(images), -1), length), out)
        return out

    return operate


def _cut(images: Memory, out: Memory, count: Value, shape: tuple[int, ...], size: int) -> None:
    channels, height, width = shape
    rows, columns = height // size, width // size
    for image in loop(count):
        planes = Memory(images.row(image).pointer, FLOAT, channels, rows, size, width)
        patches = Memory(out.row(image).pointer, FLOAT, rows, columns, channels, size, size)
        for row in loop(rows):
            for channel in loop(channels):
                for column in loop(columns):
                    for y in range(size):
                        line = planes[channel, row, y, Span(column * size, size)]
                        patches[row, column, channel, y, Span(0, size)] = line


def _resize(
    planes: Memory,
    out: Memory,
    count: Value,
    width: int,
    down: Memory,
    down_from: Memory,
    across: Memory,
    across_from: Memory,
) -> None:
    turned = scratch(width, len(down))
    for plane in loop(count):
        source = Memory(planes.row(plane).pointer, FLOAT, planes.shape[1] // width, width)
        target = Memory(out.row(plane).pointer, FLOAT, len(down), len(across))
        _resize_and_turn(source, turned, down, down_from)
        _resize_and_turn(turned, target, across, across_from)


def _resize_and_turn(source: Memory, target: Memory, bands: Memory, firsts: Memory) -> None:
    strip = scratch(len(bands), LANES)
    for x in loop(source.shape[1], step=LANES):
        for row in loop(len(bands)):
            near, total = source.part(firsts[row].cast("sext", INDEX)), zeros(LANES)
            for at in range(bands.shape[1]):
                total = add_product(total, bands[row, at], near[at, Span(x, LANES)])
            strip[row, WHOLE] = total
        store_transposed(strip, target, x)


def _spectrum_peak(
    images: Memory,
    out: Memory,
    count: Value,
    colours: Memory,
    weights: Memory,
    down_twiddles: Memory,
    down_base: Memory,
    across_twiddles: Memory,
    across_base: Memory,
    window: int,
    quiet: float,
) -> None:
    """The spectrum lies transposed, and its `weights` in the order that they are read."""
    channels, strips, width, _ = weights.shape
    height = strips * LANES
    # Sums along a row read a little past its ends, and are then mended there.
    turned, power = scratch(width, height), scratch(width + 2, height).part(1, width)
    mixed = Memory(power.pointer, FLOAT, height, width)  # Done with before the power is known.
    for image in loop(count):
        planes = Memory(images.row(image).pointer, FLOAT, channels, height, width)
        highest = Variable(zeros(LANES, INT))
        for channel in loop(channels):
            _mix(planes, colours.row(channel), mixed)
            for x in loop(width, step=LANES):
                bins = down_columns(reader(mixed, Span(x, LANES)), down_twiddles, down_base)
                store_transposed(bins, turned, x)
            for y in loop(height, step=LANES):
                span, scales = Span(y, LANES), weights.row(channel).row(y // LANES)
                bins = down_columns(reader(turned, span), across_twiddles, across_base)
                for x in loop(width):
                    power[x, span] = bins[x, WHOLE] * bins[x, WHOLE] * scales[x, WHOLE]
            _sum_along_rows(power, turned, window)
            _raise_to_peak(highest, power, turned, window, quiet)
        out[image, 0] = as_float(reduced(highest.value, larger))


def _mix(planes: Memory, shares: Memory, mixed: Memory) -> None:
    factors = [shares[channel] for channel in range(len(shares))]
    for y in loop(len(mixed)):
        for x in loop(mixed.shape[1], step=SIDE_UNIT):
            span = Span(x, SIDE_UNIT)
            mixed[y, span] = reduce(add, (planes[c, y, span] * f for c, f in enumerate(factors)))


def _sum_along_rows(values: Memory, sums: Memory, window: int) -> None:
    """At the edges the window slides inward, so that it always holds as many values."""
    reach, length = window // 2, values.shape[1]
    for row in loop(len(values)):
        for x in loop(length, step=LANES):
            near = (values[row, Span(x + (step - reach), LANES)] for step in range(window))
            sums[row, Span(x, LANES)] = reduce(add, near)
        for step in range(reach):
            sums[row, step] = sums[row, reach]
            sums[row, length - 1 - step] = sums[row, length - 1 - reach]


def _raise_to_peak(
    highest: Variable, power: Memory, sums: Memory, window: int, quiet: float
) -> None:
    for row in loop(len(power)):
        top = smaller(larger(row - window // 2, 0), len(power) - window)
        for x in loop(power.shape[1], step=LANES):
            span = Span(x, LANES)
            own, around = (
                power[row, span],
                reduce(add, (sums[top + y, span] for y in range(window))),
            )
            ratio = own * (1.0 / ((around - own) * (1 / window**2) + quiet))
            highest.value = larger(highest.value, magnitude(ratio))
