"""What the analyzers ask of the hardware: OMP, matrix-vector products and work on images."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import checks

Operator: TypeAlias = Callable[[Array], Array]
"""Holds its weights, and maps float32 rows to a new float32 array. Safe to call from threads."""
Formula: TypeAlias = Callable[[Arrays], Arrays]
"""From named tensors to named tensors, by operators and NumPy, with a row for each input."""

DEPENDENT = 1e-5
"""OMP stops at an atom with less squared length than this outside the span of those chosen."""


class UntraceableError(AttributeError):
    """A formula does something that cannot be written as a graph."""


def in_bfloat16(weights: Array) -> Array:
    """float32 weights rounded to bfloat16, which an engine may then hold in half the memory."""
    bits = np.ascontiguousarray(weights, np.float32).view(np.uint32)
    return ((bits + np.uint32(0x8000)) & np.uint32(0xFFFF0000)).view(np.float32)


class Engine(ABC):
    """Turns weights into operators. A row that is not finite never gives a finite result."""

    fallbacks: int = 0
    """Calls that the CPU answered because this engine's own hardware could not."""
    fuses: bool = False
    """Whether it makes graphs, and so wants batches as large as a device does."""

    def fused(self, formula: Formula) -> Formula:
        """The same formula, in as few steps as this engine can make of it."""
        return formula

    @abstractmethod
    def sparse_residual(self, atoms: Array, sparsity: int) -> Operator:
        """[n, l] -> [n, l]: what OMP over `atoms` ([m, l], unit rows) leaves of each row."""

    @abstractmethod
    def affine(self, weights: Array, bias: Array | None = None) -> Operator:
        """[n, l] -> [n, k]: `weights @ row + bias` for each row, with `weights` [k, l]."""

    def residual_distance(
        self, atoms: Array, sparsity: int, whitening: Array, bias: Array
    ) -> Operator:
        """[n, l] -> [n]: the squared length of each row's whitened sparse residual."""
        whitening = checks.rows(whitening, atoms.shape[1])
        residual, whiten = self.sparse_residual(atoms, sparsity), self.affine(whitening, bias)
        return lambda signals: np.square(whiten(residual(signals))).sum(axis=1)

    def cutter(self, shape: tuple[int, ...], size: int) -> Operator:
        """From images of `shape`, whose sides `size` divides, to a row for each patch."""
        channels, height, width = shape
        blocks, length = (
            (-1, channels, height // size, size, width // size, size),
            channels * size**2,
        )
        return lambda images: images.reshape(blocks).transpose(0, 2, 4, 1, 3, 5).reshape(-1, length)

    def windows(self, shape: tuple[int, ...], size: int) -> Operator:
        """From images of `shape` to a row for every square of this side, with its channels last."""
        places = np.arange(math.prod(shape)).reshape(shape).transpose(1, 2, 0)
        wanted, length = (
            sliding_window_view(places, (size, size, shape[0])).ravel(),
            size**2 * shape[0],
        )
        return lambda x: np.take(x.reshape(len(x), -1), wanted, axis=1).reshape(-1, length)

    def firing(self, atoms: int, quiet: float, down: Array, across: Array) -> Operator:
        """From the atoms' responses at each place of some images to a row of sums for each image.

        An atom fires, in either sign, by how far its response passes the typical one at that
        place. `down` and `across` share each place out among the cells that are summed.
        """

        def summed(responses: Array) -> Array:
            energies = np.square(responses).sum(axis=1, keepdims=True) + np.float32(quiet)
            scaled = responses * np.sqrt(atoms / energies)
            fired = np.maximum(np.hstack([scaled, -scaled]) - 1, 0)
            lines = across.T @ fired.reshape(-1, len(down), len(across), 2 * atoms)
            return (down.T @ lines.reshape(len(lines), len(down), -1)).reshape(len(lines), -1)

        return summed

    def resizer(self, down: Array, across: Array) -> Operator:
        """From images to `down.T @ images @ across`, where each column of the two has one band."""
        return lambda images: down.T @ images @ across

    def spectrum_power(self, weights: Array, bases: Sequence[Array]) -> Operator:
        """From images to the power of each bin of their DCT, times `weights`.

        `bases` are the DCT's matrices along the channels, the height and the width.
        """
        return lambda images: np.square(along_each_axis(images, *bases)) * weights

    def spectrum_peak(
        self, weights: Array, bases: Sequence[Array], window: int, quiet: float
    ) -> Operator:
        """[n, 1]: the highest such power, over `quiet` plus the mean of a `window` around it."""
        power_of = self.spectrum_power(weights, bases)
        tall, wide = (min(window, side) for side in weights.shape[1:])
        down, across = map(_windows, weights.shape[1:], (tall, wide))

        def peak(images: Array) -> Array:
            power = power_of(images)
            around = down @ power @ across.T
            peaks = power / ((around - power) * np.float32(1 / (tall * wide)) + np.float32(quiet))
            return peaks.max(axis=(1, 2, 3))[:, None]

        return peak

    def close(self) -> None:  # noqa: B027 (most engines hold nothing)
        """Give back whatever the engine holds outside this process."""


def along_each_axis(images: Array, colours: Array, down: Array, across: Array) -> Array:
    mixed = colours @ images.reshape(*images.shape[:2], -1)
    return down @ mixed.reshape(images.shape) @ across.T


def _windows(length: int, size: int) -> Array:
    """A row for each place. At the edges the window slides inward, so that it is always as wide."""
    places = np.arange(length)
    offsets = places - (places - size // 2).clip(0, length - size)[:, None]
    return ((offsets >= 0) & (offsets < size)).astype(np.float32)
