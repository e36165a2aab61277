"""Find the tensors at which a graph can be cut in two."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto, NodeProto, ValueInfoProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.victim.graphs import (
    carriers,
    exposing,
    needed_nodes,
    reads,
    skeleton,
)
from cleann_backend.victim.session import Session, output_types
from cleann_backend.victim.writer import Writer

_NUMBERS = {
    "tensor(float)": "float32",
    "tensor(float16)": "float16",
    "tensor(double)": "float64",
    "tensor(int8)": "int8",
    "tensor(uint8)": "uint8",
}


@dataclass(frozen=True)
class CutPoint:
    """A float or quantised tensor, the operator that makes it, and its shape for one input."""

    name: str
    op_type: str
    shape: tuple[int, ...]
    dtype: str = "float32"

    @property
    def spec(self) -> TensorSpec:
        return TensorSpec(name=self.name, dtype=self.dtype, shape=self.shape)


def cut_points(model: ModelProto, sample: Array) -> list[CutPoint]:
    """The inner tensors that nothing bypasses on the way to the first output, in order.

    `sample` is a batch of one input or more.
    """
    return measured(model, _bottlenecks(model), sample)


def measured(model: ModelProto, makers: dict[str, str], sample: Array) -> list[CutPoint]:
    """Those of the named tensors that hold numbers, and whose first axis is the batch."""
    types = _types(model, list(makers)) if makers else {}
    makers = {name: op for name, op in makers.items() if types[name] in _NUMBERS}
    if not makers:
        return []
    # Asking for shapes alone lets each tensor be freed as soon as it is used.
    runs = values_by_batch_size(model, "Shape", makers, sample)
    points = []
    for index, (name, op_type) in enumerate(makers.items()):
        shapes = {size: tuple(values[index].tolist()) for size, values in runs.items()}
        shape = shapes[min(shapes)][1:]
        if 0 not in shape and all(whole == (size, *shape) for size, whole in shapes.items()):
            points.append(CutPoint(name, op_type, shape, _NUMBERS[types[name]]))
    return points


def values_by_batch_size(
    model: ModelProto, op_type: str, names: Iterable[str], sample: Array
) -> dict[int, list[Array]]:
    """What an operator gives for each named tensor, in batches of one and two, or of the only
    size that the model takes."""
    writer = Writer.beside(model, "read/")
    results = [writer.add(op_type, name) for name in names]
    session = Session(exposing(model, results, writer.nodes), threads=1)
    sizes = [session.fixed_batch] if session.fixed_batch else [1, 2]
    return {size: session(np.repeat(sample[:1], size, axis=0)) for size in sizes}


def data_path(model: ModelProto) -> list[NodeProto]:
    """The nodes that carry the input's values, not just its shape, to the first output."""
    graph = model.graph
    carrying = carriers(graph.node, graph.input[0].name)
    path = [node for node in graph.node if not carrying.isdisjoint(node.output)]
    return needed_nodes(path, [graph.output[0].name])


def _types(model: ModelProto, names: list[str]) -> dict[str, str]:
    """From ONNX Runtime, as onnx's own inference stops at the first operator it does not know."""
    light = skeleton(model)
    light.graph.output.extend(ValueInfoProto(name=name) for name in names)
    return output_types(light.SerializeToString())


def _bottlenecks(model: ModelProto) -> dict[str, str]:
    """Each tensor that is at some moment the only one still to be read, and its operator."""
    path = data_path(model)
    last_read = {name: step for step, node in enumerate(path) for name in reads(node)}
    live = {model.graph.input[0].name}
    found = {}
    for step, node in enumerate(path[:-1]):
        live = {name for name in (*live, *node.output) if last_read.get(name, -1) > step}
        if len(live) == 1 and live <= set(node.output):
            found[next(iter(live))] = node.op_type
    return found
