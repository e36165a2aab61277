"""Large victims: a trained ResNet-50, and one of the paper's size with random weights."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from huggingface_hub import snapshot_download
from onnx import helper, numpy_helper
from PIL import Image

from cleann_backend import FitConfig
from cleann_backend.arrays import Array
from cleann_backend.shield.fitting.opening import read_victim
from cleann_backend.victim import Session

RESNET = "microsoft/resnet-50"
SIDE = 224
FACES, FACE_FEATURES = 2622, 4096


def enlarged(images: Array, count: int) -> Array:
    """`count` distinct colour images of 224x224: `images` resized, with noise for fine detail."""
    rng, large = np.random.default_rng(0), np.empty((count, SIDE, SIDE, 3), np.uint8)
    for index in range(count):
        small = Image.fromarray(images[index % len(images)].squeeze()).convert("RGB")
        noise = rng.integers(-4, 5, large.shape[1:], np.int16)
        large[index] = np.clip(np.asarray(small.resize((SIDE, SIDE))) + noise, 0, 255)
    return large


def write_resnet50(path: Path) -> dict[str, Any]:
    """Microsoft's trained one, from the hub. Gives the configuration that a fit on it needs."""
    folder = snapshot_download(RESNET, allow_patterns=["*.json", "*.safetensors"])
    blank = np.zeros((1, SIDE, SIDE, 3), np.uint8).repeat(32, axis=0)
    opened = read_victim(folder, blank, FitConfig(), trust=False)
    onnx.save(opened.graph.model, path)
    return {"preprocess": opened.config.preprocess.model_dump(include={"scale", "mean", "std"})}


def write_cheap_vggface(path: Path, images: Array) -> None:
    """VGGFace's features and classes on three small convolutions, so that the fit is what shows."""
    net, x = _Network(), "input"
    for inputs, outputs, side, stride in (3, 16, 7, 4), (16, 16, 3, 4), (16, 32, 3, 2):
        x = net.add("Relu", net.convolution(x, inputs, outputs, side, stride))
    features = net.add("Relu", net.dense(net.add("Flatten", x), 32 * 7 * 7, FACE_FEATURES))
    net.finish(features, FACE_FEATURES, FACES, images, path)


class _Network:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._nodes: list[onnx.NodeProto] = []
        self._weights: list[onnx.TensorProto] = []

    def add(self, operator: str, *inputs: str, **attributes: int | list[int]) -> str:
        output = f"{operator}{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [output]))
        self._nodes[-1].attribute.extend(helper.make_attribute(*a) for a in attributes.items())
        return output

    def convolution(self, x: str, inputs: int, outputs: int, side: int, stride: int) -> str:
        weights = self._layer(outputs, inputs, side, side)
        return self.add("Conv", x, *weights, strides=[stride] * 2, pads=[side // 2] * 4)

    def dense(self, x: str, inputs: int, outputs: int) -> str:
        return self.add("Gemm", x, *self._layer(outputs, inputs), transB=1)

    def finish(self, features: str, width: int, classes: int, images: Array, path: Path) -> None:
        """Add a head centred on `images`: left random, it gives nearly all of them one class."""
        output = self.dense(features, width, classes)
        batch = images[:32].transpose(0, 3, 1, 2).astype(np.float32, order="C") / 255
        (logits,) = Session(self._model(output, classes))(batch)
        bias = self._weights[-1]
        bias.CopyFrom(numpy_helper.from_array(-logits.mean(axis=0), bias.name))
        path.write_bytes(self._model(output, classes))

    def _layer(self, *shape: int) -> list[str]:
        weights = self._rng.standard_normal(shape, np.float32)
        weights *= (2 / weights[0].size) ** 0.5
        for array in weights, np.zeros(len(weights), np.float32):
            self._weights.append(numpy_helper.from_array(array, f"weights{len(self._weights)}"))
        return [tensor.name for tensor in self._weights[-2:]]

    def _model(self, output: str, classes: int) -> bytes:
        source = helper.make_tensor_value_info(
            "input", onnx.TensorProto.FLOAT, ["n", 3, SIDE, SIDE]
        )
        result = helper.make_tensor_value_info(output, onnx.TensorProto.FLOAT, ["n", classes])
        graph = helper.make_graph(self._nodes, "victim", [source], [result], self._weights)
        model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)
        return model.SerializeToString()
