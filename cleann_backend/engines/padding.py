"""Lets a network's convolutions on CUDA see only a few sizes of batch.

ONNX Runtime plans each convolution for each new shape, which takes as long as dozens of batches,
and many of its releases keep only the last plan. So each size gets a copy of the nodes, and all
the copies share the weights.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes.common import LiftConstantsToInitializersPass, NameFixPass

from cleann_backend.engines.providers import PADDED_SIZES

FEWEST_CONVOLUTIONS = 3
"""A transformer has one, which is planned in less time than the padding would take."""
_OLDEST_OPSET = 11
_SHAPE_SIZED = 64
"""Weights this small may be read on the host, and so each copy keeps its own."""


def in_padded_batches(data: bytes) -> bytes:
    """The same model, which fills each batch up to the next of `PADDED_SIZES` with its own rows.

    No row of it may sway another, and the batch must be the first axis of each input and output.
    """
    model = ir.from_proto(onnx.load_from_string(data))
    convolutions = sum(node.op_type in ("Conv", "ConvTranspose") for node in model.graph)
    if convolutions < FEWEST_CONVOLUTIONS or model.opset_imports[""] < _OLDEST_OPSET:
        return data
    LiftConstantsToInitializersPass(size_limit=_SHAPE_SIZED)(model)
    model.graph = _Switch(model.graph).graph
    NameFixPass()(model)
    return ir.to_proto(model).SerializeToString()


class _Switch:
    """Its `graph` has the ports and the large weights of `plain`, and nested `If`s for nodes."""

    def __init__(self, plain: ir.Graph) -> None:
        self._plain, self._names = plain, (f"padded/{number}" for number in count())
        self._weights = {
            name: _like(value)
            for name, value in plain.initializers.items()
            if value.const_value is not None and value.const_value.size > _SHAPE_SIZED
        }
        self._inputs = [_like(value) for value in plain.inputs if not value.is_initializer()]
        self.graph = graph = ir.Graph(
            self._inputs,
            [],
            nodes=[],
            initializers=list(self._weights.values()),
            opset_imports=plain.opset_imports,
            name=plain.name,
        )
        rows = self._rows(graph)
        bounds = [
            self._add(graph, "Less", *pair)
            for pair in (([0], rows), (rows, [PADDED_SIZES[-1] + 1]))
        ]
        self._choose(
            graph, self._add(graph, "And", *bounds), self._among(PADDED_SIZES), self._copy(None)
        )
        for ours, theirs in zip(graph.outputs, plain.outputs, strict=True):
            ours.name, ours.type, ours.shape = theirs.name, theirs.type, theirs.shape

    def _among(self, sizes: Sequence[int]) -> ir.Graph:
        if len(sizes) == 1:
            return self._copy(sizes[0])
        graph, half = ir.Graph([], [], nodes=[], name=next(self._names)), len(sizes) // 2
        is_small = self._add(graph, "Less", self._rows(graph), [sizes[half - 1] + 1])
        self._choose(graph, is_small, self._among(sizes[:half]), self._among(sizes[half:]))
        return graph

    def _choose(self, graph: ir.Graph, test: ir.Value, yes: ir.Graph, no: ir.Graph) -> None:
        results = [ir.val(next(self._names)) for _ in self._plain.outputs]
        graph.append(
            ir.node("If", [test], {"then_branch": yes, "else_branch": no}, outputs=results)
        )
        graph.outputs.extend(results)

    def _copy(self, size: int | None) -> ir.Graph:
        """With no `size`, it takes the batch as it comes."""
        graph = self._plain.clone()
        graph.outputs[:] = [self._add(graph, "Identity", each) for each in graph.outputs]
        nodes, ports = list(graph), [each for each in graph.inputs if not each.is_initializer()]
        graph.inputs.clear()
        graph.remove(nodes)
        rows = self._rows(graph)
        for port, given in zip(ports, self._inputs, strict=True):
            if size:
                places = self._add(graph, "Mod", range(size), rows)
                given = self._add(graph, "Gather", given, places)
            port.replace_all_uses_with(given)
        for name, shared in self._weights.items():
            graph.initializers.pop(name).replace_all_uses_with(shared)
        graph.extend(nodes)
        graph.outputs[:] = [
            self._add(graph, "Slice", each, [0], rows, [0]) for each in graph.outputs
        ]
        return graph

    def _rows(self, graph: ir.Graph) -> ir.Value:
        """Each graph counts them itself, or ONNX Runtime would send the count to the device."""
        return self._add(graph, "Gather", self._add(graph, "Shape", self._inputs[0]), [0])

    def _add(self, graph: ir.Graph, operator: str, *inputs: ir.Value | Sequence[int]) -> ir.Value:
        values = [v if isinstance(v, ir.Value) else self._integers(graph, v) for v in inputs]
        graph.append(node := ir.node(operator, values, outputs=[ir.val(next(self._names))]))
        return node.outputs[0]

    def _integers(self, graph: ir.Graph, values: Sequence[int]) -> ir.Value:
        tensor = ir.tensor(np.array(values, np.int64), name=next(self._names))
        graph.register_initializer(value := ir.val(tensor.name, const_value=tensor))
        return value


def _like(value: ir.Value) -> ir.Value:
    return ir.Value(
        name=value.name, type=value.type, shape=value.shape, const_value=value.const_value
    )
