"""Patches, and their DCT in zigzag order. Images are float32 [n, channels, height, width]."""

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import Engine, Operator, make_engine


def default_patch_size(height: int, width: int) -> int:
    return 4 if max(height, width) <= 32 else 8


def patch_grid(height: int, width: int, size: int) -> tuple[int, int]:
    return -(-height // size), -(-width // size)


def patch_cutter(shape: tuple[int, ...], size: int, engine: Engine) -> Operator:
    """From images of `shape` to [n * rows * columns, channels * size * size].

    A ragged edge is mirrored to fill its patch.
    """
    channels, height, width = shape
    below, beside = -height % size, -width % size
    cut = engine.cutter((channels, height + below, width + beside), size)
    if below or beside:
        down, across = (
            np.pad(np.arange(side), (0, -side % size), mode="symmetric") for side in shape[1:]
        )
        return lambda images: cut(np.take(np.take(images, down, axis=2), across, axis=3))
    return cut


def to_patches(images: Array, size: int) -> Array:
    return patch_cutter(images.shape[1:], size, make_engine("cpu"))(
        images.astype(np.float32, copy=False)
    )


def dct_matrix(size: int) -> Array:
    """The orthonormal DCT-II, one frequency a row. Importing SciPy's would slow every start."""
    frequency, place = np.ogrid[:size, :size]
    waves = np.cos(np.pi * (frequency * (2 * place + 1) % (4 * size)) / (2 * size))
    return (waves * np.sqrt(np.where(frequency, 2, 1) / size)).astype(np.float32)


def zigzag(size: int) -> Array:
    """Flat indices of a square of frequencies, in JPEG's order."""
    row, column = np.indices((size, size)).reshape(2, -1)
    diagonal = row + column
    return np.lexsort((np.where(diagonal % 2, row, column), diagonal))


def patch_basis(size: int, channels: int) -> Array:
    """`patches @ basis.T` is their DCT in zigzag order, a frequency's channels side by side."""
    frequencies = np.kron(dct_matrix(size), dct_matrix(size))[zigzag(size)]
    basis = np.einsum("fp,cd->fcdp", frequencies, np.eye(channels, dtype=np.float32))
    return np.ascontiguousarray(basis.reshape(channels * size * size, -1))
