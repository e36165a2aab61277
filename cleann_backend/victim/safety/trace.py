"""What a graph's tensors look like in batches of two sizes, for the proof in `rows.py`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from cleann_backend.arrays import Array
from cleann_backend.victim.graphs import (
    assemble,
    carriers,
    declared_shape,
    dtype_name,
    exposing,
    reads,
    rename,
    unused_name,
    with_input_shape,
)
from cleann_backend.victim.session import Session
from cleann_backend.victim.writer import Writer

FREE_BATCHES = (2, 3)


@dataclass(frozen=True)
class Trace:
    model: ModelProto
    """With each `If` replaced by the branch that it took."""
    nodes: list[NodeProto]
    """Its nodes, and then each `If`, to show its condition."""
    batches: tuple[int, ...]
    """Two sizes, or the only one that the graph takes."""
    shapes: dict[str, list[tuple[int, ...]]]
    """For each of `batches`."""
    computed: dict[str, list[Array]]
    """Likewise, the values of whatever is computed without the pixels."""
    weights: dict[str, TensorProto]

    def values(self, name: str) -> list[Array]:
        if name in self.weights:
            return [numpy_helper.to_array(self.weights[name])] * len(self.batches)
        return self.computed[name]


def trace(model: ModelProto) -> Trace:
    """Runs `model`, whose input must have a whole shape but for its batch axis."""
    source = model.graph.input[0]
    rows, *shape = declared_shape(source)
    batches = FREE_BATCHES if rows == -1 else (rows,)
    inputs = [np.ones((n, *shape), dtype_name(source.type.tensor_type.elem_type)) for n in batches]
    model, branchings = _without_branches(with_input_shape(model, (rows, *shape)), inputs[0])
    graph = model.graph
    weights = {tensor.name: tensor for tensor in graph.initializer}
    used = {name for node in (*graph.node, *branchings) for name in reads(node)}
    used.update(value.name for value in graph.output)
    made = [source.name, *(name for node in graph.node for name in _tensors(node) if name in used)]
    carrying, writer = carriers(graph.node, source.name), Writer.beside(model, "shape/")
    plain = [name for name in made if name not in carrying]
    shape_of = {name: writer.add("Shape", name) for name in made}
    # With its first output, or shapes would be folded and a graph that cannot run would pass.
    names = list(dict.fromkeys([*plain, graph.output[0].name, *shape_of.values()]))
    session = Session(exposing(model, names, writer.nodes), threads=1)
    found = dict(zip(names, map(list, zip(*map(session, inputs), strict=True)), strict=True))
    shapes = {name: [tuple(each.tolist()) for each in found[shape_of[name]]] for name in made}
    shapes |= {name: [tuple(tensor.dims)] * len(batches) for name, tensor in weights.items()}
    computed = {name: found[name] for name in plain}
    return Trace(model, [*graph.node, *branchings], batches, shapes, computed, weights)


def _tensors(node: NodeProto) -> Iterable[str]:
    """Lists of tensors and optional ones have no shape."""
    other = "Sequence" in node.op_type or "Optional" in node.op_type
    return () if other else filter(None, node.output)


def _without_branches(model: ModelProto, batch: Array) -> tuple[ModelProto, list[NodeProto]]:
    """PyTorch writes an `If` on a shape for each `squeeze`."""
    branchings: list[NodeProto] = []
    outputs = list(model.graph.output)
    while ifs := [node for node in model.graph.node if node.op_type == "If"]:
        conditions = list(dict.fromkeys(node.input[0] for node in ifs))
        found = Session(exposing(model, conditions), threads=1)(batch)
        holds = dict(zip(conditions, map(np.all, found), strict=True))
        stem = unused_name(model, "branch/")
        nodes: list[NodeProto] = []
        for step, node in enumerate(model.graph.node):
            if node.op_type == "If":
                nodes += _branch_taken(node, bool(holds[node.input[0]]), f"{stem}{step}/")
                branchings.append(helper.make_node("If", node.input, node.output, node.name))
            else:
                nodes.append(node)
        outputs += map(helper.make_empty_tensor_value_info, conditions)
        model = assemble(model, nodes, model.graph.input[0], outputs)
    return model, branchings


def _branch_taken(node: NodeProto, holds: bool, stem: str) -> Iterator[NodeProto]:
    wanted = "then_branch" if holds else "else_branch"
    branch = helper.make_model(next(each.g for each in node.attribute if each.name == wanted))
    graph = branch.graph
    own = {name for inner in graph.node for name in inner.output if name}
    own.update(tensor.name for tensor in graph.initializer)
    for name in own:  # Another branch may use the same names.
        rename(branch, name, stem + name)
    for tensor in graph.initializer:
        yield helper.make_node("Constant", [], [stem + tensor.name], value=tensor)
    yield from graph.node
    for value, name in zip(graph.output, node.output, strict=True):
        given = stem + value.name if value.name in own else value.name
        yield helper.make_node("Identity", [given], [name])
