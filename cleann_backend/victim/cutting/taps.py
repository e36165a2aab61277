"""Adds to the front half a second output: two of its middle layers, pooled and normalised."""

from contextlib import suppress
from dataclasses import replace
from math import ceil, prod

import numpy as np
import onnx
from onnx import ModelProto, TensorProto, helper

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.cuts import CutPoint, cut_points
from cleann_backend.victim.cutting.pooling import pooled
from cleann_backend.victim.graphs import with_outputs
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Victim
from cleann_backend.victim.writer import Writer

DEPTHS = (0.6, 1.0)
"""How far through the layers that still have positions each tap lies."""
FUSED_WITH_WHAT_THEY_FOLLOW = {"BatchNormalization", "Clip", "Elu", "LeakyRelu", "Relu", "Add"}


def with_taps(victim: Victim, sample: Array) -> Victim:
    """Where no middle layer will do, the features stand in for them."""
    model = onnx.load_from_string(victim.front)
    features = _features(model, victim)
    with suppress(CleannError), malformed_as_input_error():
        branch = with_outputs(model, [features.name])
        if layers := _positional([*cut_points(branch, sample), features]):
            front = _tapped(model, [layers[ceil(depth * len(layers)) - 1] for depth in DEPTHS])
            if np.isfinite(Session(front, threads=1)(sample)[1]).all():
                return replace(victim, front=front)
    return with_features_as_taps(victim)


def with_features_as_taps(victim: Victim) -> Victim:
    model = onnx.load_from_string(victim.front)
    return replace(victim, front=_tapped(model, [_features(model, victim)]))


def _features(front: ModelProto, victim: Victim) -> CutPoint:
    name, spec = front.graph.output[0].name, victim.spec
    if spec.tapped is None:
        return CutPoint(name, "", spec.features.shape)
    join = next(node for node in front.graph.node if name in node.output)
    return CutPoint(join.input[0], "", (spec.tapped,))


def _tapped(model: ModelProto, layers: list[CutPoint]) -> bytes:
    """Spoils `model`."""
    graph, writer = model.graph, Writer.beside(model, "tap_")
    taps = [
        _normalised(writer, pooled(writer, layer)[0], _is_rectified(graph, layer.name))
        for layer in dict.fromkeys(layers)
    ]
    joined = writer.add("Concat", *taps, axis=1)
    graph.node.extend(writer.nodes)
    graph.output.append(helper.make_tensor_value_info(joined, TensorProto.FLOAT, [None, None]))
    return model.SerializeToString()


def _positional(cuts: list[CutPoint]) -> list[CutPoint]:
    """Maps and token sequences. Tapping a layer before its activation would slow the victim."""
    return [
        cut
        for cut, after in zip(cuts, [*cuts[1:], None], strict=True)
        if len(cut.shape) in (2, 3)
        and prod(cut.shape) > max(cut.shape)
        and not (after and after.op_type in FUSED_WITH_WHAT_THEY_FOLLOW - {cut.op_type})
        and not (after and after.op_type == "DequantizeLinear")
    ]


def _is_rectified(graph: onnx.GraphProto, name: str) -> bool:
    for node in reversed(graph.node):
        if name in node.output:
            if node.op_type not in ("MaxPool", "AveragePool"):
                return node.op_type == "Relu"
            name = node.input[0]
    return False


def _normalised(writer: Writer, name: str, rectified: bool) -> str:
    """Signed square roots, at unit length, so that neither a few units nor contrast rule."""
    roots = writer.add("Sqrt", name if rectified else writer.add("Abs", name))
    if not rectified:
        roots = writer.add("Mul", writer.add("Sign", name), roots)
    return writer.add("LpNormalization", roots, axis=1, p=2)
