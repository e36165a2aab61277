"""Writes ONNX nodes, to be added to a victim's graph or to an encoder's."""

from typing import Any, Self

import numpy as np
import onnx_ir as ir
from onnx import ModelProto, NodeProto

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

    def add(
        self, op_type: str, *inputs: str | Array | np.generic, into: str = "", **attributes: Any
    ) -> str:
        """The name of the new node's output. An input is a name, or the values of a constant."""
        names = [each if isinstance(each, str) else self.constant(each) for each in inputs]
        output = into or f"{self._stem}{len(self.nodes)}"
        node = ir.node(op_type, list(map(ir.val, names)), attributes, outputs=[ir.val(output)])
        self.nodes.append(ir.to_proto(node))
        return output

    def constant(self, values: Array | np.generic, into: str = "") -> str:
        return self.add("Constant", into=into, value=ir.tensor(np.asarray(values)))

    def reshaped(self, name: str, *shape: int, into: str = "") -> str:
        return self.add("Reshape", name, np.array(shape, np.int64), into=into)

    def clipped(self, name: str, low: float, high: float) -> str:
        """By Max and Min, since Clip takes its bounds differently from one opset to the next."""
        return self.add("Min", self.add("Max", name, np.float32(low)), np.float32(high))

    def insert(self, model: ModelProto, place: int) -> None:
        """Puts the nodes into the model's graph, before the one that is at `place`."""
        for node in reversed(self.nodes):
            model.graph.node.insert(place, node)
