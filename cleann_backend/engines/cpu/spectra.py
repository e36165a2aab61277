"""Kernels over the DCT of whole images, whose planes are first mixed into other colours."""

from functools import reduce
from operator import add

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.cpu.layout import padded
from cleann_backend.engines.cpu.memory import Memory, Span, scratch
from cleann_backend.engines.cpu.pictures import SIDE_UNIT, image_operator
from cleann_backend.engines.cpu.strips import as_float, larger, magnitude, reduced, smaller, zeros
from cleann_backend.engines.cpu.target import LANES
from cleann_backend.engines.cpu.tracing import FLOAT, INT, Value, Variable, loop
from cleann_backend.engines.cpu.transform import WHOLE, down_columns, plan, reader, store_transposed
from cleann_backend.engines.protocol import Operator


def power_finder(weights: Array, colours: Array) -> Operator:
    """From planes to the weighted power of each bin of their DCT."""
    channels, height, width = weights.shape
    find = image_operator(_powers, weights.size, weights.size, **_settings(weights, colours))
    return lambda images: find(images).reshape(-1, channels, width, height).swapaxes(2, 3)


def peak_finder(weights: Array, colours: Array, window: int, quiet: float) -> Operator:
    """From planes to [n, 1]: the highest weighted power in their DCT, over the mean around it."""
    settings = _settings(weights, colours)
    return image_operator(_peaks, weights.size, 1, window=window, quiet=quiet, **settings)


def _settings(weights: Array, colours: Array) -> dict[str, Array]:
    """What `_Spectrum` is made from. The weights lie in the order that they are read."""
    down, across = map(plan, weights.shape[1:])
    scaled = weights * np.outer(down.squared_gains, across.squared_gains)
    strips = scaled.reshape(len(weights), -1, LANES, weights.shape[2]).swapaxes(2, 3)
    return {
        "colours": padded(colours, 1, 1),
        "weights": padded(strips, 1, 1, 1, 1),
        "down_twiddles": down.twiddles,
        "down_base": down.base,
        "across_twiddles": across.twiddles,
        "across_base": across.base,
    }


class _Spectrum:
    def __init__(
        self,
        colours: Memory,
        weights: Memory,
        down_twiddles: Memory,
        down_base: Memory,
        across_twiddles: Memory,
        across_base: Memory,
    ) -> None:
        self._colours, self._weights = colours, weights
        self._down, self._across = (down_twiddles, down_base), (across_twiddles, across_base)
        self.channels, self.height, self.width = map(len, (colours, down_twiddles, across_twiddles))
        self.spare = scratch(self.width, self.height)

    def write_power(self, image: Memory, channel: Value, power: Memory) -> None:
        """Transposed, as [width, height]. Spoils `spare`."""
        planes = Memory(image.pointer, FLOAT, self.channels, self.height, self.width)
        mixed = Memory(power.pointer, FLOAT, self.height, self.width)
        _mix(planes, self._colours.row(channel), mixed)
        for x in loop(self.width, step=LANES):
            bins = down_columns(reader(mixed, Span(x, LANES)), *self._down)
            store_transposed(bins, self.spare, x)
        for y in loop(self.height, step=LANES):
            span, weights = Span(y, LANES), self._weights.row(channel).row(y // LANES)
            bins = down_columns(reader(self.spare, span), *self._across)
            for x in loop(self.width):
                power[x, span] = bins[x, WHOLE] * bins[x, WHOLE] * weights[x, WHOLE]


def _powers(images: Memory, out: Memory, count: Value, **settings: Memory) -> None:
    spectrum = _Spectrum(**settings)
    powers = Memory(out.pointer, FLOAT, 0, spectrum.channels, spectrum.width, spectrum.height)
    for image in loop(count):
        for channel in loop(spectrum.channels):
            spectrum.write_power(images.row(image), channel, powers.row(image).row(channel))


def _peaks(
    images: Memory, out: Memory, count: Value, window: int, quiet: float, **settings: Memory
) -> None:
    spectrum = _Spectrum(**settings)
    # Sums along a row read a little past its ends, and are then mended there.
    power = scratch(spectrum.width + 2, spectrum.height).part(1, spectrum.width)
    for image in loop(count):
        highest = Variable(zeros(LANES, INT))
        for channel in loop(spectrum.channels):
            spectrum.write_power(images.row(image), channel, power)
            _sum_along_rows(power, spectrum.spare, window)
            _raise_to_peak(highest, power, spectrum.spare, window, quiet)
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
