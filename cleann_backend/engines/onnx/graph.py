"""Collects the nodes of one ONNX graph, and knows the shape that each gives for a single input."""

from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
import onnx_ir as ir

from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import UntraceableError

OPSET = 18
"""CUDA has kernels for all our operators in this one. They mean the same in later ones."""
IR_VERSION = 10
PRODUCER = "cleann"
"""Marks a graph whose every operator is ours."""
_MOST_SIZES = 8
"""Only a list of integers this short can decide a shape."""


class Graph:
    """Each value's first axis holds the batch. Its shape is kept as it is for one input."""

    def __init__(self) -> None:
        self._graph = ir.Graph([], [], nodes=[], opset_imports={"": OPSET}, name=PRODUCER)
        self._names = (f"{PRODUCER}/{number}" for number in count())
        self._constants: dict[object, ir.Value] = {}
        self._is_ours = True

    def input(self, name: str, shape: Sequence[int], dtype: np.dtype) -> ir.Value:
        value = ir.val(name, ir.DataType.from_numpy(dtype), [1, *shape])
        self._graph.inputs.append(value)
        return value

    def constant(self, values: Array) -> ir.Value:
        """Weights that are used again, as at each step of OMP, are stored once."""
        key = values.ctypes.data, values.shape, values.strides, values.dtype
        if key not in self._constants:
            name = next(self._names)
            value = ir.val(name, const_value=ir.tensor(values, name=name))
            value.dtype, value.shape = ir.DataType.from_numpy(values.dtype), ir.Shape(values.shape)
            self._graph.register_initializer(value)
            self._constants[key] = value
        return self._constants[key]

    def add(self, operator: str, inputs: Sequence[ir.Value], **attributes: Any) -> ir.Value:
        node = ir.node(operator, inputs, attributes, outputs=[ir.val(next(self._names))])
        self._graph.append(node)
        [result], [inferred] = node.outputs, _inferred(node, inputs).values()
        result.type = ir.serde.deserialize_type_proto_for_type(inferred)
        result.shape = ir.serde.deserialize_type_proto_for_shape(inferred)
        return result

    def inline(self, model: onnx.ModelProto, given: ir.Value, example: Array) -> ir.Value:
        """The first output of a whole network. `example` is what it gives for one input."""
        self._is_ours &= model.producer_name == PRODUCER
        inner = ir.from_proto(self._in_our_opset(model)).graph
        self._graph.opset_imports.update(inner.opset_imports)
        nodes, result = list(inner), inner.outputs[0]
        weights = list(inner.initializers.values())
        inner.inputs[0].replace_all_uses_with(given)
        inner.outputs.clear()
        inner.initializers.clear()
        inner.remove(nodes)
        for value in (*weights, *(output for node in nodes for output in node.outputs)):
            value.name = value.name and next(self._names)
        for value in weights:
            self._graph.register_initializer(value)
        for node in nodes:
            node.name = None
        self._graph.extend(nodes)
        result.dtype, result.shape = ir.DataType.from_numpy(example.dtype), ir.Shape(example.shape)
        return result

    def finish(self, outputs: Mapping[str, ir.Value]) -> onnx.ModelProto:
        """The model, which takes a batch of any size."""
        graph = self._graph
        for name, value in outputs.items():
            graph.outputs.append(self.add("Identity", [value]))
            graph.outputs[-1].name = name
        for value in (*graph.inputs, *(output for node in graph for output in node.outputs)):
            is_port = value.is_graph_input() or value.is_graph_output()
            value.shape = ir.Shape(["n", *value.shape[1:]]) if is_port and value.shape else None
        producer = PRODUCER if self._is_ours else None
        return ir.to_proto(ir.Model(graph, ir_version=IR_VERSION, producer_name=producer))

    def _in_our_opset(self, model: onnx.ModelProto) -> onnx.ModelProto:
        theirs, ours = model.opset_import[0].version, self._graph.opset_imports[""]
        if theirs == ours or (theirs > ours == OPSET and self._keeps_its_meaning(theirs)):
            return model
        try:
            return onnx.version_converter.convert_version(model, ours)
        except Exception as error:  # The converter's errors share no narrower base.
            raise UntraceableError(f"a network cannot be brought to opset {ours}") from error

    def _keeps_its_meaning(self, opset: int) -> bool:
        """Whether the nodes so far may simply be declared to be of a later opset."""
        changed = {"DFT": 20, "GridSample": 20, "GroupNormalization": 21}
        return all(changed.get(node.op_type, opset + 1) > opset for node in self._graph)


def _inferred(node: ir.Node, inputs: Sequence[ir.Value]) -> dict[str, onnx.TypeProto]:
    types = {str(value.name): ir.serde.serialize_value(value).type for value in inputs}
    sizes = {
        str(value.name): ir.serde.serialize_tensor(known)
        for value in inputs
        if (known := value.const_value) is not None
        and known.dtype == ir.DataType.INT64
        and known.size <= _MOST_SIZES
    }
    schema = onnx.defs.get_schema(node.op_type, OPSET)
    return onnx.shape_inference.infer_node_outputs(schema, ir.to_proto(node), types, sizes)
