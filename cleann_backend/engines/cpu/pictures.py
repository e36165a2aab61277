"""Kernels that cut whole images into patches, and resize them."""

from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import checks
from cleann_backend.engines.cpu.jit import Compiled, Kernel
from cleann_backend.engines.cpu.layout import padded
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.strips import add_product, zeros
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import FLOAT, INDEX, Value, loop
from cleann_backend.engines.cpu.transform import WHOLE, store_transposed
from cleann_backend.engines.protocol import Operator

SIDE_UNIT, MOST_CHANNELS = 16, 4
"""Sides are whole registers at every level, so that all CPUs take the same path."""


def suits(channels: int, height: int, width: int) -> bool:
    return channels <= MOST_CHANNELS and height % SIDE_UNIT == width % SIDE_UNIT == 0


def cutter(shape: tuple[int, ...], size: int) -> Operator:
    """From planes to their patches, in rows. `size` is a power of two that divides the sides."""
    length = int(np.prod(shape))
    cut = image_operator(_cut, length, length, shape=shape, size=size)
    return lambda images: cut(images).reshape(-1, shape[0] * size * size)


def resizer(down: Array, across: Array) -> Operator:
    """From planes to `down.T @ plane @ across`, where each column of the two has one short band."""
    (height, rows), (width, columns) = down.shape, across.shape
    bands = dict(zip(("down", "down_from"), bands_of(down), strict=True))
    bands.update(zip(("across", "across_from"), bands_of(across), strict=True))
    resize = image_operator(_resize, height * width, rows * columns, width=width, **bands)
    return lambda x: resize(x.reshape(-1, height * width)).reshape(len(x), -1, rows, columns)


def bands_of(weights: Array) -> tuple[Array, Array]:
    """Each column's band, as a row, and where it starts."""
    used = weights != 0
    firsts, lasts = used.argmax(axis=0), len(used) - used[::-1].argmax(axis=0)
    length = (lasts - firsts).max()
    firsts = np.minimum(firsts, len(used) - length)
    bands = np.take_along_axis(weights.T, firsts[:, None] + np.arange(length), axis=1)
    return padded(bands, 1, 1), firsts.astype(np.int32)


def image_operator(kernel: Kernel, length: int, outputs: int, **settings: Any) -> Operator:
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
