"""Walk and trim ONNX graphs, nested ones included."""

import math
from collections.abc import Iterable, Iterator, Sequence

import onnx_ir as ir
from google.protobuf.message import Message
from onnx import (
    GraphProto,
    ModelProto,
    NodeProto,
    TensorProto,
    ValueInfoProto,
    helper,
)
from onnx_ir.passes.common import LiftConstantsToInitializersPass

from cleann_backend.errors import InputError
from cleann_backend.victim.safety.operators import LINEAR

SHAPE_READERS = frozenset({"Shape", "Size"})
"""Operators whose result depends on their input's shape and never on its values."""

_SHAPE_SIZED = 64


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def parts(message: Message) -> Iterator[Message]:
    """The message and all within it: nothing can hide in a subgraph, attribute or function."""
    yield message
    if isinstance(message, TensorProto):
        return  # Listing its fields would copy its values.
    for field, value in message.ListFields():
        if field.message_type is not None:
            for child in [value] if isinstance(value, Message) else value:
                yield from parts(child)


def all_nodes(message: Message) -> list[NodeProto]:
    return [part for part in parts(message) if isinstance(part, NodeProto)]


def reads(node: NodeProto) -> list[str]:
    """The node's inputs, and whatever its subgraphs read."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        names += [name for inner in graph.node for name in reads(inner)]
        names += [output.name for output in graph.output]
    return names


def needed_nodes(
    nodes: Sequence[NodeProto], outputs: Iterable[str], given: Iterable[str] = ()
) -> list[NodeProto]:
    """The nodes, in order, that compute `outputs` once the tensors in `given` are known."""
    known = set(given)
    wanted = set(outputs) - known
    kept = []
    for node in reversed(nodes):
        if not wanted.isdisjoint(node.output):
            kept.append(node)
            wanted.update(name for name in reads(node) if name not in known)
    return kept[::-1]


def last_nodes(model: ModelProto, name: str) -> list[NodeProto]:
    """Those that lead to the tensor `name` with no linear layer on the way."""
    plain = [node for node in model.graph.node if node.op_type not in LINEAR]
    return needed_nodes(plain, [name])


def carriers(nodes: Iterable[NodeProto], source: str, blocked: str | None = None) -> set[str]:
    """The tensors that the values of `source`, not just its shape, reach without `blocked`."""
    reached = {source}
    for node in nodes:
        if node.op_type not in SHAPE_READERS and not reached.isdisjoint(reads(node)):
            reached.update(name for name in node.output if name and name != blocked)
    return reached


def assemble(
    model: ModelProto,
    nodes: Sequence[NodeProto],
    source: ValueInfoProto,
    outputs: Sequence[ValueInfoProto],
) -> ModelProto:
    """A model of those of `nodes` that lead from `source` to `outputs`, with `model`'s weights."""
    try:
        whole = ir.from_proto(_build(model, nodes, [source], [], model.graph.initializer))
        # One form of constant is simpler to read, and old opsets allow no integers in the other.
        LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(whole)
        cut = ir.convenience.extract(whole.graph, [source.name], [each.name for each in outputs])
    except (ValueError, ir.serde.SerdeError) as error:
        raise InputError(f"the victim's graph is malformed: {error}") from error
    graph = ir.serde.serialize_graph(cut)
    # `extract` leaves them in any order, and files are named by their content.
    weights = sorted(graph.initializer, key=lambda tensor: tensor.name)
    return _build(model, graph.node, [source], outputs, weights)


def skeleton(model: ModelProto) -> ModelProto:
    """A light copy to check or infer from: it has no outputs, and declares its large weights."""
    graph = model.graph
    weights = [
        helper.make_tensor_value_info(tensor.name, tensor.data_type, tensor.dims)
        for tensor in graph.initializer
    ]
    return _build(model, graph.node, [*graph.input, *weights], [], small_weights(model).values())


def _build(
    like: ModelProto,
    nodes: Sequence[NodeProto],
    inputs: Sequence[ValueInfoProto],
    outputs: Sequence[ValueInfoProto],
    weights: Iterable[TensorProto],
) -> ModelProto:
    graph = helper.make_graph(nodes, "victim", inputs, outputs)
    model = helper.make_model(graph, ir_version=like.ir_version, opset_imports=like.opset_import)
    for tensor in weights:  # Added last, since each of the helpers would copy them once more.
        model.graph.initializer.add().CopyFrom(tensor)
    return model


def with_outputs(model: ModelProto, names: Iterable[str]) -> ModelProto:
    """A copy that gives the named tensors, and holds no more than they need."""
    outputs = [ValueInfoProto(name=name) for name in names]
    return assemble(model, model.graph.node, model.graph.input[0], outputs)


def exposing(model: ModelProto, names: Iterable[str], extra: Iterable[NodeProto] = ()) -> bytes:
    """The serialised model whose outputs are the named tensors, its own or `extra`'s."""
    outputs = [ValueInfoProto(name=name) for name in names]
    nodes = [*model.graph.node, *extra]
    return assemble(model, nodes, model.graph.input[0], outputs).SerializeToString()


def small_weights(model: ModelProto) -> dict[str, TensorProto]:
    """Those that could be a shape or a list of axes."""
    return {t.name: t for t in model.graph.initializer if math.prod(t.dims) <= _SHAPE_SIZED}


def rename(model: ModelProto, old: str, new: str) -> None:
    """In every node. What the graph declares as its input and outputs is left as it is."""
    for node in all_nodes(model.graph):
        for names in node.input, node.output:
            names[:] = [new if name == old else name for name in names]
        for value in (value for graph in subgraphs(node) for value in graph.output):
            value.name = new if value.name == old else value.name


def unused_name(model: ModelProto, stem: str) -> str:
    """A prefix with which no tensor of the main graph starts."""
    graph = model.graph
    taken = [name for node in graph.node for name in node.output]
    taken += [value.name for value in (*graph.input, *graph.initializer)]
    while any(name.startswith(stem) for name in taken):
        stem += "_"
    return stem


def declared_shape(value: ValueInfoProto) -> tuple[int, ...]:
    """The shape with its batch axis, and -1 where a size is free."""
    dims = value.type.tensor_type.shape.dim
    return tuple(dim.dim_value if dim.dim_value > 0 else -1 for dim in dims)


def declare(name: str, element_type: int, shape: Sequence[int]) -> ValueInfoProto:
    """The inverse of `declared_shape`."""
    dims: list[int | str | None] = [size if size > 0 else None for size in shape]
    dims[0] = dims[0] or "batch"
    return helper.make_tensor_value_info(name, element_type, dims)


def dtype_name(element_type: int) -> str:
    return helper.tensor_dtype_to_np_dtype(element_type).name


def with_input_shape(model: ModelProto, shape: Sequence[int]) -> ModelProto:
    """A copy that declares this shape of input, batch axis included, and none of its outputs'."""
    source = model.graph.input[0]
    declared = declare(source.name, source.type.tensor_type.elem_type, shape)
    outputs = [ValueInfoProto(name=output.name) for output in model.graph.output]
    return assemble(model, model.graph.node, declared, outputs)
