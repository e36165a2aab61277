"""Writes the ONNX nodes that bring the victim's input to an encoder's."""

from typing import Any

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array

INPUT = "cleann_witness_planes"
LUMA = (0.299, 0.587, 0.114)


class Graph:
    """Nodes and constants in the order that they are asked for, under names of their own."""

    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def add(self, op_type: str, *inputs: str | Array | np.generic, **attributes: Any) -> str:
        names = [each if isinstance(each, str) else self._constant(each) for each in inputs]
        output = f"cleann_witness_{len(self.nodes)}"
        self.nodes.append(helper.make_node(op_type, names, [output], **attributes))
        return output

    def recoloured(self, mixing: Array, gain: Array, offset: Array) -> str:
        """`INPUT`, mixed by `to_colours`, times `gain` plus `offset`."""
        weights = (gain[:, None] * mixing[:, :-1]).astype(np.float32)
        bias = (gain * mixing[:, -1] + offset).astype(np.float32)
        if weights.shape[0] == weights.shape[1] and (np.diag(np.diag(weights)) == weights).all():
            scaled = self.add("Mul", INPUT, np.diag(weights)[:, None, None])
            return self.add("Add", scaled, bias[:, None, None])
        return self.add("Conv", INPUT, weights[..., None, None], bias)

    def model(self, planes: list[int], output: str) -> ModelProto:
        """From one image of `planes` to the row `output`."""
        source = helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, [1, *planes])
        result = helper.make_tensor_value_info(output, TensorProto.FLOAT, [1, None])
        graph = helper.make_graph(self.nodes, "encoder", [source], [result], self.constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 20)], ir_version=9)

    def _constant(self, value: Array | np.generic) -> str:
        name = f"cleann_witness_constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(value), name))
        return name


def to_colours(pixels: PixelStatistics, bgr: bool, wanted: int = 3) -> Array:
    """[wanted, channels + 1]: weights and a bias that give RGB, or grey, from 0 to 255.

    `pixels` spans black to white.
    """
    low, gain = pixels.low.ravel(), 255 / pixels.range.ravel()
    levels = np.column_stack([np.diag(gain), -low * gain])
    colours = levels[:3][:: -1 if bgr else 1] if len(levels) >= 3 else levels[[0, 0, 0]]
    return colours if wanted == 3 else np.array([LUMA]) @ colours
