"""Rewrite two operators that older converters put at the ends of a classifier."""

from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, helper, numpy_helper

from cleann_backend.victim.graphs import unused_name
from cleann_backend.victim.operators import ML

_FIRST_TO_BROADCAST_UNASKED = 7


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
    stem = unused_name(model, "scaler/")
    for place in reversed(places):
        for node in reversed(_scaled_and_shifted(nodes.pop(place), f"{stem}{place}/", opset)):
            nodes.insert(place, node)


def _scaled_and_shifted(node: NodeProto, stem: str, opset: int) -> list[NodeProto]:
    given = {value.name: helper.get_attribute_value(value) for value in node.attribute}
    scale = numpy_helper.from_array(np.array(given.get("scale", 1), np.float32))
    bias = numpy_helper.from_array(np.array(given.get("bias", [0]), np.float32)[:, None, None])
    asked: dict[str, Any] = {"broadcast": 1} if opset < _FIRST_TO_BROADCAST_UNASKED else {}
    return [
        helper.make_node("Constant", [], [stem + "scale"], value=scale),
        helper.make_node("Constant", [], [stem + "bias"], value=bias),
        helper.make_node("Mul", [node.input[0], stem + "scale"], [stem + "scaled"], **asked),
        helper.make_node("Add", [stem + "scaled", stem + "bias"], node.output, **asked),
    ]
