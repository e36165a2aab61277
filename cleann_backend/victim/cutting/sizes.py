"""Shield a victim of free height or width at every size that it takes.

The halves are cut at the fitted size, and that is the size at which the analyzers see every image.
At any other, the front half is run twice: on a resized copy for them, and on the image itself for
the victim's own answer.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
from onnx import ModelProto, ValueInfoProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.cuts import CutPoint, measured
from cleann_backend.victim.cutting.plans import Plan
from cleann_backend.victim.graphs import (
    SHAPE_READERS,
    assemble,
    carriers,
    declare,
    declared_shape,
    needed_nodes,
    with_input_shape,
)
from cleann_backend.victim.reading.files import parse
from cleann_backend.victim.safety.sandbox import run_trial
from cleann_backend.victim.spec import Layout, VictimSpec


def free_axes(image: TensorSpec, layout: Layout) -> tuple[int, ...]:
    """Those of the height and the width that the graph leaves free."""
    sides = {1: (), 2: (0, 1), 3: (1, 2) if layout == "NCHW" else (0, 1)}[len(image.shape)]
    return tuple(axis for axis in sides if image.shape[axis] == -1)


def sizes_note(spec: VictimSpec) -> str | None:
    _, height, width = spec.image_shape
    note = (
        "The victim takes images of several sizes, and so does the shield. It is fit at "
        f"{height}x{width}, and judges any other by a copy at that size, which costs a second run. "
        "Set preprocess.size to the size that most clients send."
    )
    return note if spec.free_axes else None


def for_any_size(
    offered: Iterable[Plan], model: ModelProto, axes: Sequence[int], sample: Array, must_cut: bool
) -> Iterator[Plan]:
    """Unless it `must_cut`, the victim is run whole, so its features can be the copy's."""
    for plan in offered:
        steady = must_cut and not plan.tapped and _ignores_size(model, plan.point, axes, sample)
        yield plan if steady else replace(plan, tapped=True)


def of_steady_shape(
    points: Sequence[CutPoint], model: ModelProto, axes: Sequence[int], sample: Array
) -> tuple[CutPoint, ...]:
    """Those that keep their shape in an image of twice the size, if the victim takes one."""
    if points and axes:
        with suppress(CleannError):
            doubled = np.tile(sample[:1], [1, *(1 + (n in axes) for n in range(sample.ndim - 1))])
            rows = declared_shape(model.graph.input[0])[0]
            larger = with_input_shape(model, (max(rows, 1), *doubled.shape[1:]))
            run_trial(larger)
            found = measured(larger, {point.name: point.op_type for point in points}, doubled)
            return tuple(point for point in points if point in found)
    return tuple(points)


def at_any_size(front: bytes, spec: VictimSpec) -> bytes:
    """The part of the front half that the victim's answer needs, for every size.

    It gives `features`, from `spec.tapped` on.
    """
    model = parse(front)
    graph, source = model.graph, model.graph.input[0]
    shape = (declared_shape(source)[0], *spec.accepted_input.shape)
    features, nodes = graph.output[0].name, list(graph.node)
    if spec.tapped is not None:
        join = next(node for node in nodes if features in node.output)
        del join.input[0]
    free = declare(source.name, source.type.tensor_type.elem_type, shape)
    return assemble(model, nodes, free, [ValueInfoProto(name=features)]).SerializeToString()


def _ignores_size(model: ModelProto, cut: CutPoint, axes: Sequence[int], sample: Array) -> bool:
    """Whether what follows the cut is the same at every size."""
    graph = model.graph
    ahead = carriers(graph.node, graph.input[0].name, blocked=cut.name)
    rest = needed_nodes(graph.node, [graph.output[0].name], given=[cut.name])
    if any(node.op_type in SHAPE_READERS and node.input[0] in ahead for node in rest):
        return False
    return bool(of_steady_shape([cut], model, axes, sample))
