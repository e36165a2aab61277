"""Write the nodes that pool a victim's layers into short rows."""

from math import ceil, prod

import numpy as np
from onnx import TensorProto

from cleann_backend.victim.cutting.cuts import CutPoint
from cleann_backend.victim.writer import Writer

MOST_CELLS_A_SIDE = 4
USUAL_VALUES, MOST_VALUES = 1024, 8192


def flattened(writer: Writer, layer: CutPoint) -> tuple[str, int]:
    """A float32 row for each input, and its width."""
    return writer.add("Flatten", _floats(writer, layer), axis=1), prod(layer.shape)


def pooled(writer: Writer, layer: CutPoint) -> tuple[str, int]:
    """As `flattened`, averaged over a few cells, and never wider than `MOST_VALUES`."""
    name, shape = _floats(writer, layer), layer.shape
    if len(shape) == 2:
        shape = (shape[0], 1, shape[1])
        name = writer.reshaped(name, -1, *shape)
    if len(shape) == 3:
        if len(layer.shape) == 2 or shape[0] == shape[1] != shape[2]:
            name, shape = writer.add("Transpose", name, perm=[0, 3, 1, 2]), (shape[2], *shape[:2])
        name, shape = _in_cells(writer, name, shape)
    width = prod(shape)
    if width > MOST_VALUES:
        run = [ceil(width / MOST_VALUES), 1]
        column = writer.reshaped(name, -1, 1, width, 1)
        name = writer.add("AveragePool", column, kernel_shape=run, strides=run)
        width //= run[0]
    return writer.add("Flatten", name, axis=1), width


def _floats(writer: Writer, layer: CutPoint) -> str:
    if layer.dtype == "float32":
        return layer.name
    return writer.add("Cast", layer.name, to=TensorProto.FLOAT)


def _in_cells(writer: Writer, name: str, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
    channels, *sides = shape
    most = int(np.clip(np.sqrt(USUAL_VALUES / channels), 1, MOST_CELLS_A_SIDE))
    if max(sides) <= most:
        return name, shape
    cells, strides = np.minimum(sides, most), np.maximum(np.array(sides) // most, 1)
    kernel = sides - (cells - 1) * strides
    name = writer.add("AveragePool", name, kernel_shape=kernel.tolist(), strides=strides.tolist())
    return name, (channels, *cells.tolist())
