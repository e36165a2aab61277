"""A victim's outputs beside its scores: a label, logits, an embedding.

The back half keeps those that it can compute, so that a shield can stand in for the whole model.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from onnx import ModelProto, TensorProto, ValueInfoProto, helper, load_from_string

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.agreement import agree
from cleann_backend.victim.cutting.batching import freed_forms
from cleann_backend.victim.cutting.cuts import CutPoint, measured
from cleann_backend.victim.cutting.pooling import MOST_VALUES
from cleann_backend.victim.cutting.sizes import of_steady_shape
from cleann_backend.victim.cutting.surgery import unpacking
from cleann_backend.victim.graphs import (
    SHAPE_READERS,
    assemble,
    carriers,
    declare,
    declared_shape,
    exposing,
    needed_nodes,
    reads,
    rename,
    unused_name,
    with_outputs,
)
from cleann_backend.victim.safety.halves import check_half
from cleann_backend.victim.safety.operators import LINEAR
from cleann_backend.victim.safety.rows import find_crossings
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Victim
from cleann_backend.victim.writer import Writer

_MOST_KEPT = 8
_RESHAPING = {"Cast", "Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze"}
_ACTIVATIONS = {"LogSoftmax", "Sigmoid", "Softmax"}


@dataclass(frozen=True)
class Others:
    model: ModelProto | None = None
    """With just these outputs."""
    raw: CutPoint | None = None
    """The scores before their activation, if any of them is made from those."""
    carried: tuple[CutPoint, ...] = ()
    """What they need of a front half that is the whole victim, besides the scores."""


def find_others(model: ModelProto, sample: Array, free_axes: tuple[int, ...] = ()) -> Others:
    """The outputs after the first, but for any that would give away a hijacked answer."""
    nodes, (scores, *names) = model.graph.node, [value.name for value in model.graph.output]
    raw = _raw_scores(model)
    beyond_repair = _beyond_repair(model, raw)
    names = [name for name in names if name not in beyond_repair][:_MOST_KEPT]
    following = carriers(nodes, raw)
    from_raw = following.intersection(names) - carriers(nodes, scores)
    wanted = sorted(_branching_points(model, names) - following)
    if from_raw:
        wanted.append(raw)
    with suppress(CleannError), malformed_as_input_error():
        points = {point.name: point for point in measured(model, dict.fromkeys(wanted, ""), sample)}
        if names := [name for name in names if raw in points or name not in from_raw]:
            carried = tuple(p for p in points.values() if prod(p.shape) <= MOST_VALUES)
            carried = of_steady_shape(carried, model, free_axes, sample)
            return Others(with_outputs(model, names), points.get(raw), carried)
    return Others()


def with_others(victim: Victim, others: Others, trial: Array) -> Victim:
    """Add to the back half each output that it then gives as the whole victim does."""
    if others.model is None:
        return victim
    (features,) = Session(victim.front, threads=1)(trial)
    free = Session(victim.back, threads=1).fixed_batch is None
    forms = list(freed_forms(others.model)) if free else [others.model]
    for name in (value.name for value in others.model.graph.output):
        for form in forms:
            with suppress(CleannError), malformed_as_input_error():
                (own,) = Session(exposing(others.model, [name]), threads=1)(trial)
                output = TensorSpec(name=name, dtype=own.dtype.name, shape=own.shape[1:])
                longer = _extended(victim, form, output, others)
                check_half(longer.back)
                Session(following_graph(longer), threads=1)
                found = Session(longer.back, threads=1)(features)[-1]
                mixes = victim.spec.rows_apart and find_crossings(load_from_string(longer.back))
                if len(own) == len(trial) and agree(found, own, form) and not mixes:
                    victim = longer
                    break
    if not (unguarded := unguarded_outputs(victim)):
        return victim
    note = (
        f"Only {victim.spec.output.name!r} is guarded. These outputs are served unguarded, so a "
        f"trigger can still decide them: {', '.join(map(repr, unguarded))}."
    )
    return replace(victim, spec=victim.spec.with_notes(note))


def unguarded_outputs(victim: Victim) -> tuple[str, ...]:
    """Those of `spec.others` that do not follow the shield's answer, such as a second head."""
    spec = victim.spec
    if not spec.others:
        return ()
    guarded = [tensor.name for tensor in (spec.output, spec.raw_scores) if tensor]
    names = [tensor.name for tensor in spec.others]
    nodes = needed_nodes(load_from_string(victim.back).graph.node, names, given=guarded)
    bypassing = carriers(nodes, spec.features.name).difference(guarded)
    return tuple(name for name in names if name in bypassing)


def following_graph(victim: Victim) -> bytes:
    """Gives the others from one row: the features, the scores, and any raw scores."""
    spec, back = victim.spec, load_from_string(victim.back)
    given = [spec.features, spec.output, *([spec.raw_scores] if spec.raw_scores else [])]
    width = sum(prod(tensor.shape) for tensor in given)
    rows = declared_shape(back.graph.input[0])[0]
    source = declare(unused_name(back, "given"), TensorProto.FLOAT, (rows, width))
    names = [tensor.name for tensor in spec.others]
    nodes = needed_nodes(back.graph.node, names, given=[tensor.name for tensor in given])
    outputs = [ValueInfoProto(name=name) for name in names]
    unpack = unpacking(back, source.name, 0, given)
    return assemble(back, [*unpack, *nodes], source, outputs).SerializeToString()


def _raw_scores(model: ModelProto) -> str:
    """The scores themselves, if they have been through no activation."""
    name = scores = model.graph.output[0].name
    passed = 0
    for node in reversed(model.graph.node):
        if name in node.output:
            if node.op_type not in (_RESHAPING if passed else _RESHAPING | _ACTIVATIONS):
                break
            name, passed = node.input[0], passed + (node.op_type in _ACTIVATIONS)
    return name if passed else scores


def _beyond_repair(model: ModelProto, raw: str) -> set[str]:
    """What is made from the last linear layer's result without going through the scores."""
    nodes, source = model.graph.node, model.graph.input[0].name
    ending = needed_nodes([node for node in nodes if node.op_type not in LINEAR], [raw])
    reached = {name for node in ending for name in reads(node)} & carriers(nodes, source)
    for node in nodes:
        if not reached.isdisjoint(reads(node)) and node.op_type not in SHAPE_READERS:
            reached.update(name for name in node.output if name != raw)
    return reached


def _branching_points(model: ModelProto, names: list[str]) -> set[str]:
    """The tensors at which the named outputs leave the way from the image to the scores."""
    graph = model.graph
    way = {
        name for node in needed_nodes(graph.node, [graph.output[0].name]) for name in node.output
    }
    read = {name for node in needed_nodes(graph.node, names, given=way) for name in reads(node)}
    return read.union(names) & way & carriers(graph.node, graph.input[0].name)


def _extended(victim: Victim, whole: ModelProto, output: TensorSpec, others: Others) -> Victim:
    spec, back = victim.spec, load_from_string(victim.back)
    graph, stem = back.graph, unused_name(back, f"{output.name}/other/")
    known = {name for node in graph.node for name in node.output}
    known |= {value.name for value in (*graph.input, *graph.initializer)}
    carried = [point.spec for point in others.carried] if spec.tapped else []
    start = (spec.tapped or 0) + prod(spec.output.shape)
    nodes = needed_nodes(whole.graph.node, [output.name], [*known, *(t.name for t in carried)])
    nodes[:0] = unpacking(back, spec.features.name, start, carried)
    nodes = needed_nodes(nodes, [output.name], known)
    wanted = {name for node in nodes for name in reads(node)} - known
    graph.node.extend(nodes)
    graph.initializer.extend(t for t in whole.graph.initializer if t.name in wanted)
    if output.name not in known:
        # A label that was looked up for one image may come out as [1, N] for several.
        rename(back, output.name, stem + "made")
        writer = Writer(stem)
        writer.reshaped(stem + "made", -1, *output.shape, into=output.name)
        graph.node.extend(writer.nodes)
    rows, kind = declared_shape(graph.input[0])[0], np.dtype(output.dtype)
    graph.output.append(
        declare(output.name, helper.np_dtype_to_tensor_dtype(kind), (rows, *output.shape))
    )
    update = {"others": (*spec.others, output), "raw_scores": others.raw and others.raw.spec}
    return Victim(spec.model_copy(update=update), victim.front, back.SerializeToString())
