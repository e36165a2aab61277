"""The encoder that comes with the package: Google's EfficientNet-Lite0, in 8-bit integers.

Integers run twice as fast, and that buys more pixels, which matter more than precision does.
"""

from typing import NamedTuple

import numpy as np
from onnx import TensorProto, helper

from cleann_backend.arrays import Array
from cleann_backend.witness.encoder import EncoderEye
from cleann_backend.witness.graph import INPUT, Graph
from cleann_backend.witness.lite0_weights import read_weights

NAME = "EfficientNet-Lite0"
LEAST_SIDE, MOST_SIDE, MOST_ENLARGED = 96, 160, 4
BLOCKS, HALVING_BLOCKS = 16, (1, 3, 5, 11)
EPSILON = 1e-3
DEVIATIONS = 4.5
"""How much of an unbounded activation's range is kept, by its batch normalisation's scale."""
LARGEST_WEIGHT = 63
"""With more, pairs of products overflow on CPUs without VNNI, and answers would differ by CPU."""


def lite0_eye(shape: tuple[int, ...], colours: Array) -> EncoderEye:
    """For planes of this height and width. `colours` is from `to_colours`."""
    window = np.array(shape, np.int64)
    side = np.sqrt(window.prod())
    size = np.rint(window * np.clip(MOST_ENLARGED * side, LEAST_SIDE, MOST_SIDE) / side)
    size = np.maximum(size.astype(np.int64), 1)
    network = _Network()
    features = network.features(network.recoloured(colours, np.ones(3), np.zeros(3)))
    planes: list[str | int] = ["n", colours.shape[1] - 1, *size.tolist()]
    graph = helper.make_graph(
        network.nodes,
        NAME,
        [helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, planes)],
        [helper.make_tensor_value_info(features, TensorProto.FLOAT, ["n", None])],
        network.constants,
    )
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
    return EncoderEye(NAME, model.SerializeToString(), window, size)


class _Bytes(NamedTuple):
    """A tensor that stands for `(byte - zero) * step`, in the order that ONNX takes the three."""

    name: str
    step: np.float32
    zero: np.uint8


class _Network(Graph):
    def __init__(self) -> None:
        super().__init__()
        self._weights = dict(read_weights())

    def features(self, pixels: str) -> str:
        # ONNX Runtime's quick convolution takes channels by fours.
        to_four = np.array([0, 0, 0, 0, 0, 1, 0, 0])
        stem = self._weights["_conv_stem.weight"]
        self._weights["_conv_stem.weight"] = np.pad(stem, to_four.reshape(2, 4).T)
        levels = self.add("Pad", self.add("QuantizeLinear", pixels, np.float32(1)), to_four)
        image = _Bytes(levels, *_scale(1 / 128, 127))
        maps = self._convolved(image, "_conv_stem", "_bn0", stride=2)
        for block in range(BLOCKS):
            maps = self._block(maps, block)
        maps = self._convolved(maps, "_conv_head", "_bn1")
        pooled = self.add("GlobalAveragePool", self.add("DequantizeLinear", *maps))
        return self.add("Flatten", pooled)

    def _block(self, given: _Bytes, index: int) -> _Bytes:
        at, maps, stride = f"_blocks.{index}.", given, 2 if index in HALVING_BLOCKS else 1
        if index:
            maps = self._convolved(maps, at + "_expand_conv", at + "_bn0")
        maps = self._convolved(maps, at + "_depthwise_conv", at + "_bn1", stride)
        maps = self._convolved(maps, at + "_project_conv", at + "_bn2", clipped=False)
        narrow = len(self._weights[at + "_project_conv.weight"])
        if not index or self._weights[at + "_expand_conv.weight"].shape[1] != narrow:
            return maps
        total = self.add("Add", *(self.add("DequantizeLinear", *each) for each in (given, maps)))
        scale = _scale(np.hypot(given.step, maps.step), 128)
        return _Bytes(self.add("QuantizeLinear", total, *scale), *scale)

    def _convolved(
        self, maps: _Bytes, layer: str, norm: str, stride: int = 1, clipped: bool = True
    ) -> _Bytes:
        """With its batch normalisation folded in. Saturating at 0 and 255 is its ReLU6."""
        gamma, beta, mean, variance = (
            self._weights[f"{norm}.{name}"]
            for name in ("weight", "bias", "running_mean", "running_var")
        )
        gain = gamma / np.sqrt(variance + np.float32(EPSILON))
        kernels = self._weights[f"{layer}.weight"] * gain[:, None, None, None]
        depthwise = kernels.shape[1] == 1
        largest = np.maximum(np.abs(kernels).max(axis=(1, 2, 3)), 1e-4)
        steps = (largest / (127 if depthwise else LARGEST_WEIGHT)).astype(np.float32)
        reach = (np.abs(beta) + DEVIATIONS * np.abs(gamma)).max()
        scale = _scale(6 / 255, 0) if clipped else _scale(reach / 127, 128)
        result = self.add(
            "QLinearConv",
            *maps,
            np.rint(kernels / steps[:, None, None, None]).astype(np.int8),
            steps,
            np.zeros(len(steps), np.int8),
            *scale,
            np.rint((beta - gain * mean) / (steps * maps.step)).astype(np.int32),
            strides=[stride, stride],
            group=len(kernels) if depthwise else 1,
            auto_pad="SAME_UPPER",
        )
        return _Bytes(result, *scale)


def _scale(step: float, zero: int) -> tuple[np.float32, np.uint8]:
    return np.float32(step), np.uint8(zero)
