"""Writes ONNX nodes, to be added to a victim's graph or to an encoder's."""

from typing import Any, Self

import numpy as np
from onnx import ModelProto, NodeProto, helper, numpy_helper

from cleann_backend.arrays import Array
from cleann_backend.victim.graphs import unused_name


class Writer:
    """Collects nodes in the order that they are asked for, under names that begin with `stem`."""

    def __init__(self, stem: str) -> None:
        self.nodes: list[NodeProto] = []
        self._stem = stem

    @classmethod
    def beside(cls, model: ModelProto, stem: str) -> Self:
        """Under names that `model` does not use yet."""
        return cls(unused_name(model, stem))

    def add(self, op_type: str, *inputs: str | Array | np.generic, **attributes: Any) -> str:
        """The name of the new node's output. An input is a name, or the values of a constant."""
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        output = f"{self._stem}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op_type, names, [output], **attributes))
        return output

    def reshaped(self, name: str, *shape: int) -> str:
        return self.add("Reshape", name, np.array(shape, np.int64))

    def clipped(self, name: str, low: float, high: float) -> str:
        """By Max and Min, since Clip takes its bounds differently from one opset to the next."""
        return self.add("Min", self.add("Max", name, np.float32(low)), np.float32(high))

    def _constant(self, values: Array | np.generic) -> str:
        return self.add("Constant", value=numpy_helper.from_array(np.asarray(values)))
