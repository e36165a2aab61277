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
    constant,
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
    stem = unused_name(model, f"{cut.name}/")
    ready = cut.dtype == "float32" and len(cut.shape) == 1
    name = cut.name if ready else stem + "features"
    features = declare(name, TensorProto.FLOAT, (rows, math.prod(cut.shape)))
    pack, unpack = ([], []) if ready else _adapters(cut, name, stem)
    front = assemble(model, [*model.graph.node, *pack], source, [features]).SerializeToString()
    rest = _back_nodes(model, cut.name, sample, stem)
    scores = declare(output.name, _element_type(output.dtype), (rows, *output.shape))
    back = assemble(model, [*unpack, *rest], features, [scores]).SerializeToString()
    return Halves(front, back, _row(name, math.prod(cut.shape)))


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
    join = helper.make_node("Concat", [seen, *flat], [between.name], axis=1)
    features = declare(between.name, TensorProto.FLOAT, (rows, *between.shape))
    front = assemble(model, [*model.graph.node, *writer.nodes, join], source, [features])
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
        shaped, to = writer.reshaped(values, -1, *tensor.shape), _element_type(tensor.dtype)
        writer.nodes.append(helper.make_node("Cast", [shaped], [tensor.name], to=to))
        start = stop
    return writer.nodes


def _row(name: str, width: int) -> TensorSpec:
    return TensorSpec(name=name, dtype="float32", shape=(width,))


def _element_type(dtype: str) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


def _adapters(cut: CutPoint, features: str, stem: str) -> tuple[list[NodeProto], list[NodeProto]]:
    """Nodes from the cut to the features, and nodes back again."""
    flat, shape = stem + "flat", stem + "shape"
    pack = [
        helper.make_node("Flatten", [cut.name], [flat]),
        helper.make_node("Cast", [flat], [features], to=TensorProto.FLOAT),
    ]
    unpack = [
        helper.make_node("Cast", [features], [flat], to=_element_type(cut.dtype)),
        constant(shape, [-1, *cut.shape]),
        helper.make_node("Reshape", [flat, shape], [cut.name]),
    ]
    return pack, unpack


def _back_nodes(model: ModelProto, cut: str, sample: Array, stem: str) -> list[NodeProto]:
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
    copies = [helper.make_node("Identity", [name], [stem + "of/" + name]) for name in shapes]
    runs = values_by_batch_size(model, copies, sample)
    rebuilt = [
        helper.make_node("Shape", [cut], [stem + "whole"]),
        constant(stem + "first", 0),
        helper.make_node("Gather", [stem + "whole", stem + "first"], [stem + "rows"]),
    ]
    for name, small, large in zip(shapes, runs[min(runs)], runs[max(runs)], strict=True):
        slope, base, grown = (f"{stem}{part}/{name}" for part in ("slope", "base", "grown"))
        rebuilt += [
            constant(slope, large - small),
            constant(base, small - (large - small)),
            helper.make_node("Mul", [stem + "rows", slope], [grown]),
            helper.make_node("Add", [grown, base], [name]),
        ]
    return [*rebuilt, *nodes]
