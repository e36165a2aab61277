"""Writes ONNX nodes, for a victim's halves and for the witness's encoders."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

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

    def model(self, source: str, shape: Sequence[int | str], output: str) -> ModelProto:
        """From the float32 tensor `source` to a row for each of its inputs.

        Constants become initializers, which is where a quantiser looks for weights.
        """
        nodes = [node for node in self.nodes if node.op_type != "Constant"]
        given = helper.make_tensor_value_info(source, TensorProto.FLOAT, shape)
        rows = helper.make_tensor_value_info(output, TensorProto.FLOAT, [shape[0], None])
        graph = helper.make_graph(nodes, self._stem, [given], [rows])
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9)
        for node in self.nodes:
            if node.op_type == "Constant":
                model.graph.initializer.append(node.attribute[0].t)
                model.graph.initializer[-1].name = node.output[0]
        return model

    def _constant(self, values: Array | np.generic) -> str:
        return self.add("Constant", value=numpy_helper.from_array(np.asarray(values)))
