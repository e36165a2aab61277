"""Kernels for the dictionary witness: its overlapping patches, and how its atoms fire on them."""

from operator import add

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.pictures import bands_of, image_operator
from cleann_backend.engines.cpu.strips import add_product, add_scaled, clear, reduced, square_root
from cleann_backend.engines.cpu.tracing import FLOAT, INDEX, Value, loop, where
from cleann_backend.engines.protocol import Operator


def windows(shape: tuple[int, ...], size: int) -> Operator:
    channels, height, width = shape
    length, count = size * size * channels, (height - size + 1) * (width - size + 1)
    cut = image_operator(
        _windows, channels * height * width, count * length, shape=shape, size=size
    )
    return lambda images: cut(images).reshape(-1, length)


def firing(atoms: int, quiet: float, down: Array, across: Array) -> Operator:
    """`atoms` is a whole number of registers."""
    shares, firsts = bands_of(across.T)
    length, outputs = len(down) * len(across) * atoms, down.shape[1] * across.shape[1] * 2 * atoms
    weights = {
        "down": down,
        "shares": shares,
        "firsts": firsts,
        "quiet": np.array([quiet], np.float32),
    }
    fire = image_operator(_firing, length, outputs, atoms=atoms, **weights)
    return lambda responses: fire(responses.reshape(-1, length))


def _windows(images: Memory, out: Memory, count: Value, shape: tuple[int, ...], size: int) -> None:
    channels, height, width = shape
    rows, columns, run = height - size + 1, width - size + 1, size * channels
    mingled = scratch(height, width * channels)
    for image in loop(count):
        planes = Memory(images.row(image).pointer, FLOAT, *shape)
        patches = Memory(out.row(image).pointer, FLOAT, rows, columns, size, run)
        for y in loop(height):
            for x in loop(width):
                for channel in range(channels):
                    mingled[y, x * channels + channel] = planes[channel, y, x]
        for y in loop(rows):
            for x in loop(columns):
                for line in range(size):
                    source = mingled.row(y + line).part(x * channels)
                    patches.row(y).row(x).row(line).copy_from(source, run)


def _firing(
    responses: Memory,
    out: Memory,
    count: Value,
    atoms: int,
    down: Memory,
    shares: Memory,
    firsts: Memory,
    quiet: Memory,
) -> None:
    (rows, cells), columns, every = down.shape, len(shares), Span(0, atoms)
    line = scratch(out.shape[1] // cells)
    by_cell = Memory(line.pointer, FLOAT, 0, 2, atoms)
    for image in loop(count):
        patches = Memory(responses.row(image).pointer, FLOAT, rows, columns, atoms)
        sums = Memory(out.row(image).pointer, FLOAT, cells, len(line))
        clear(out.row(image))
        for y in loop(rows):
            clear(line)
            for x in loop(columns):
                own, near = patches[y, x, every], by_cell.part(firsts[x].cast("sext", INDEX))
                scaled = own * square_root(atoms / (reduced(own * own, add) + quiet[0]))
                for sign, excess in enumerate((scaled - 1, -1 - scaled)):
                    fired = where(excess < 0, 0, excess)  # In this order, NaN stays.
                    for cell in range(shares.shape[1]):
                        at = cell, sign, every
                        near[at] = add_product(near[at], shares[x, cell], fired)
            for cell in range(cells):
                add_scaled(sums.row(cell), down[y, cell], line)
