"""Write the nodes that pool a victim's layers into short rows."""

from math import ceil, prod

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from cleann_backend.victim.cutting.cuts import CutPoint
from cleann_backend.victim.graphs import unused_name

MOST_CELLS_A_SIDE = 4
USUAL_VALUES, MOST_VALUES = 1024, 8192


class Writer:
    """Collects nodes under names that the graph does not use yet."""

    def __init__(self, model: ModelProto, stem: str) -> None:
        self.nodes: list[NodeProto] = []
        self._stem = unused_name(model, stem)

    def add(self, op_type: str, *inputs: str, **attributes: object) -> str:
        output = f"{self._stem}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op_type, inputs, [output], **attributes))  # type: ignore[arg-type]
        return output

    def integers(self, *values: int) -> str:
        return self.add("Constant", value=numpy_helper.from_array(np.array(values, np.int64)))

    def reshaped(self, name: str, shape: tuple[int, ...]) -> str:
        return self.add("Reshape", name, self.integers(-1, *shape))

    def clipped(self, name: str, bound: float) -> str:
        """By Max and Min, since Clip takes its bounds differently from one opset to the next."""
        for op_type, limit in ("Max", -bound), ("Min", bound):
            value = numpy_helper.from_array(np.array(limit, np.float32))
            name = self.add(op_type, name, self.add("Constant", value=value))
        return name

    def flat(self, layer: CutPoint) -> tuple[str, int]:
        """A float32 row for each input, and its width."""
        return self.add("Flatten", self._floats(layer), axis=1), prod(layer.shape)

    def pooled(self, layer: CutPoint) -> tuple[str, int]:
        """As `flat`, averaged over a few cells, and never wider than `MOST_VALUES`."""
        name, shape = self._floats(layer), layer.shape
        if len(shape) == 2:
            shape = (shape[0], 1, shape[1])
            name = self.reshaped(name, shape)
        if len(shape) == 3:
            if len(layer.shape) == 2 or shape[0] == shape[1] != shape[2]:
                name, shape = self.add("Transpose", name, perm=[0, 3, 1, 2]), (shape[2], *shape[:2])
            name, shape = self._in_cells(name, shape)
        width = prod(shape)
        if width > MOST_VALUES:
            run = [ceil(width / MOST_VALUES), 1]
            column = self.reshaped(name, (1, width, 1))
            name = self.add("AveragePool", column, kernel_shape=run, strides=run)
            width //= run[0]
        return self.add("Flatten", name, axis=1), width

    def _floats(self, layer: CutPoint) -> str:
        if layer.dtype == "float32":
            return layer.name
        return self.add("Cast", layer.name, to=TensorProto.FLOAT)

    def _in_cells(self, name: str, shape: tuple[int, ...]) -> tuple[str, tuple[int, ...]]:
        channels, *sides = shape
        most = int(np.clip(np.sqrt(USUAL_VALUES / channels), 1, MOST_CELLS_A_SIDE))
        if max(sides) <= most:
            return name, shape
        cells, strides = np.minimum(sides, most), np.maximum(np.array(sides) // most, 1)
        kernel = sides - (cells - 1) * strides
        name = self.add("AveragePool", name, kernel_shape=kernel.tolist(), strides=strides.tolist())
        return name, (channels, *cells.tolist())
