"""Build the two halves of a graph, which meet at a flat float32 tensor of features."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.victim.cutting.cuts import CutPoint, values_by_batch_size
from cleann_backend.victim.cutting.plans import Plan
from cleann_backend.victim.cutting.pooling import flattened, pooled
from cleann_backend.victim.graphs import (
    SHAPE_READERS,
    assemble,
    carriers,
    declare,
    declared_shape,
    needed_nodes,
    unused_name,
)
from cleann_backend.victim.writer import Writer

_LARGEST_SCORE = 1e4
"""As a feature. A victim may rule a class out with minus infinity."""


@dataclass(frozen=True)
class Halves:
    front: bytes
    back: bytes
    features: TensorSpec
    tapped: int | None = None
    """As in `VictimSpec`."""


def cut_in_two(model: ModelProto, cut: CutPoint, output: TensorSpec, sample: Array) -> Halves:
    source = model.graph.input[0]
    rows = declared_shape(source)[0]
    name, pack, unpack = cut.name, Writer.beside(model, "pack/"), Writer.beside(model, "unpack/")
    if cut.dtype != "float32" or len(cut.shape) != 1:
        name = unused_name(model, f"{cut.name}/") + "features"
        pack.add("Cast", pack.add("Flatten", cut.name), into=name, to=TensorProto.FLOAT)
        typed = unpack.add("Cast", name, to=_element_type(cut.dtype))
        unpack.reshaped(typed, -1, *cut.shape, into=cut.name)
    features = declare(name, TensorProto.FLOAT, (rows, math.prod(cut.shape)))
    front = assemble(model, [*model.graph.node, *pack.nodes], source, [features])
    rest = _back_nodes(model, cut.name, sample)
    scores = declare(output.name, _element_type(output.dtype), (rows, *output.shape))
    back = assemble(model, [*unpack.nodes, *rest], features, [scores])
    return Halves(
        front.SerializeToString(), back.SerializeToString(), _row(name, math.prod(cut.shape))
    )


def tap(
    model: ModelProto, plan: Plan, output: TensorSpec, carried: Sequence[CutPoint] = ()
) -> Halves:
    """The front is the whole victim. Behind the features it hands on its output and `carried`."""
    source, writer = model.graph.input[0], Writer.beside(model, "front/")
    rows = declared_shape(source)[0]
    seen, width = (pooled if plan.pooled else flattened)(writer, plan.point)
    if plan.point.name == output.name:
        seen = writer.clipped(seen, -_LARGEST_SCORE, _LARGEST_SCORE)
    tail = [CutPoint(output.name, "", output.shape, output.dtype), *carried]
    flat, widths = zip(*(flattened(writer, layer) for layer in tail), strict=True)
    between = _row(unused_name(model, f"{plan.point.name}/") + "features", width + sum(widths))
    writer.add("Concat", seen, *flat, into=between.name, axis=1)
    features = declare(between.name, TensorProto.FLOAT, (rows, *between.shape))
    front = assemble(model, [*model.graph.node, *writer.nodes], source, [features])
    nodes = unpacking(front, between.name, width, [point.spec for point in tail])
    scores = declare(output.name, _element_type(output.dtype), (rows, *output.shape))
    back = assemble(model, nodes, features, [scores])
    return Halves(front.SerializeToString(), back.SerializeToString(), between, width)


def unpacking(
    model: ModelProto, row: str, start: int, tensors: Sequence[TensorSpec]
) -> list[NodeProto]:
    """Nodes that make each tensor from its stretch of `row`, under names that `model` lacks."""
    writer = Writer.beside(model, "unpacked/")
    for tensor in tensors:
        stop = start + math.prod(tensor.shape)
        values = writer.add("Gather", row, np.arange(start, stop, dtype=np.int64), axis=1)
        shaped = writer.reshaped(values, -1, *tensor.shape)
        writer.add("Cast", shaped, into=tensor.name, to=_element_type(tensor.dtype))
        start = stop
    return writer.nodes


def _row(name: str, width: int) -> TensorSpec:
    return TensorSpec(name=name, dtype="float32", shape=(width,))


def _element_type(dtype: str) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _back_nodes(model: ModelProto, cut: str, sample: Array) -> list[NodeProto]:
    """The nodes after the cut.

    Exporters read the batch size off the image once and use it to the end. The back half never
    sees the image, so each such shape is measured here, as a line through the batch size.
    """
    graph = model.graph
    ahead = carriers(graph.node, graph.input[0].name, blocked=cut)
    readers = [n for n in graph.node if n.op_type in SHAPE_READERS and n.input[0] in ahead]
    shapes = [node.output[0] for node in readers]
    nodes = needed_nodes(graph.node, [graph.output[0].name], given=[cut, *shapes])
    if not readers:
        return nodes
    runs = values_by_batch_size(model, "Identity", shapes, sample)
    writer = Writer.beside(model, "rebuilt/")
    rows = writer.add("Gather", writer.add("Shape", cut), np.int64(0))
    for name, small, large in zip(shapes, runs[min(runs)], runs[max(runs)], strict=True):
        slope = large - small
        writer.add("Add", writer.add("Mul", rows, slope), small - slope, into=name)
    return [*writer.nodes, *nodes]
