"""Bring the many ways in which a model is exported to one plain form."""

import heapq
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, helper

from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import all_nodes, parts, reads
from cleann_backend.victim.safety.operators import ML, STANDARD_DOMAINS
from cleann_backend.victim.safety.rules import check_count, check_operators
from cleann_backend.victim.safety.sandbox import inlined, upgraded
from cleann_backend.victim.writer import Writer

_OLDEST_OPSET = 9
"""The first with every operator that a shield adds to a graph."""
_OLDEST_IR = 4
"""The first in which a weight need not be listed as an input."""
_FIRST_TO_BROADCAST_UNASKED = 7


def tidy(model: ModelProto) -> tuple[ModelProto, dict[str, tuple[str, ...]]]:
    """One sorted graph of known operators, with no functions and no notes. Spoils `model`.

    With it come the class names of each output that was a map from names to scores.
    """
    check_count(model)
    _strip_notes(model)
    if model.functions:
        model = inlined(model)
        del model.functions[:]
    labels = unzip_maps(model)
    replace_image_scalers(model, _standard_opset(model))
    check_operators(model)
    for node in all_nodes(model):
        if node.domain in STANDARD_DOMAINS:
            node.domain = ""
    _sort(model.graph)
    _keep_used_opsets(model)
    weights = {tensor.name for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in weights]
    del model.graph.input[:]
    model.graph.input.extend(inputs)
    return model, labels


def _strip_notes(model: ModelProto) -> None:
    """Exporters leave stack traces, with their author's paths, and shapes that may be stale."""
    for part in parts(model):
        for field in ("doc_string", "metadata_props", "value_info", "training_info"):
            if field in part.DESCRIPTOR.fields_by_name:
                part.ClearField(field)


def _sort(graph: GraphProto) -> None:
    """Tools that convert or quantise append their nodes out of order. A good order is kept."""
    nodes = list(graph.node)
    maker = {name: step for step, node in enumerate(nodes) for name in node.output}
    sorter = TopologicalSorter(
        {step: [maker[n] for n in reads(node) if n in maker] for step, node in enumerate(nodes)}
    )
    try:
        sorter.prepare()
    except CycleError as error:
        raise InputError("the victim's graph has a cycle") from error
    ready: list[int] = []
    ordered = []
    while sorter.is_active():
        for step in sorter.get_ready():
            heapq.heappush(ready, step)
        step = heapq.heappop(ready)
        ordered.append(nodes[step])
        sorter.done(step)
    if ordered != nodes:
        del graph.node[:]
        graph.node.extend(ordered)


def _standard_opset(model: ModelProto) -> int:
    versions = [opset.version for opset in model.opset_import if opset.domain in STANDARD_DOMAINS]
    if not versions:
        raise InputError("the victim does not say which ONNX opset it uses")
    return max(versions)


def _keep_used_opsets(model: ModelProto) -> None:
    stated = {opset.domain: opset.version for opset in model.opset_import}
    version, others = _standard_opset(model), {node.domain for node in all_nodes(model)} - {""}
    del model.opset_import[:]
    model.opset_import.add(domain="", version=version)
    model.opset_import.extend(helper.make_opsetid(d, stated.get(d, 1)) for d in sorted(others))
    if version < _OLDEST_OPSET:
        model.CopyFrom(upgraded(model, _OLDEST_OPSET))
    try:
        # Writers stamp their own newest version, which ONNX Runtime may not know yet.
        model.ir_version = max(helper.find_min_ir_version_for(model.opset_import[:1]), _OLDEST_IR)
    except ValueError as error:
        raise InputError(
            f"the victim uses opset {version}, which this onnx does not know: "
            "upgrade onnx and onnxruntime, or export at a lower opset"
        ) from error


def unzip_maps(model: ModelProto) -> dict[str, tuple[str, ...]]:
    """Let each ZipMap pass its scores on as they are, and give its class names by its output."""
    labels = {}
    for node in model.graph.node:
        if (node.domain, node.op_type) == (ML, "ZipMap"):
            keys = [key for value in node.attribute for key in (*value.strings, *value.ints)]
            labels[node.output[0]] = tuple(
                key.decode(errors="replace") if isinstance(key, bytes) else str(key) for key in keys
            )
            node.CopyFrom(helper.make_node("Identity", node.input, node.output))
    for output in model.graph.output:
        if output.name in labels:
            output.ClearField("type")
    return labels


def replace_image_scalers(model: ModelProto, opset: int) -> None:
    """ONNX has dropped the operator, and ONNX Runtime runs it only in old opsets."""
    nodes = model.graph.node
    places = [place for place, node in enumerate(nodes) if node.op_type == "ImageScaler"]
    asked: dict[str, Any] = {"broadcast": 1} if opset < _FIRST_TO_BROADCAST_UNASKED else {}
    for place in reversed(places):
        node, writer = nodes.pop(place), Writer.beside(model, f"scaler/{place}/")
        given = {value.name: helper.get_attribute_value(value) for value in node.attribute}
        bias = np.array(given.get("bias", [0]), np.float32)[:, None, None]
        scaled = writer.add("Mul", node.input[0], np.float32(given.get("scale", 1)), **asked)
        writer.add("Add", scaled, bias, into=node.output[0], **asked)
        writer.insert(model, place)
