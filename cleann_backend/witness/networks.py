"""ResNet-18 and DINOv2 as ONNX graphs, written from their published weights without torch.

Each takes one image, so that no input's embedding can depend on another's.
"""

import numpy as np

from cleann_backend.analysis.imaging.resizing import resizing_weights
from cleann_backend.arrays import Array, Arrays
from cleann_backend.victim.writer import Writer
from cleann_backend.witness.colours import STEM

PATCH = 14
"""DINOv2 makes a token of each square of this side."""
_LAYERS, _HEADS, _WIDTH = 12, 6, 384


class ResNet18(Writer):
    def __init__(self, weights: Arrays) -> None:
        super().__init__(STEM)
        self._weights = weights

    def embed(self, image: str) -> str:
        """The mean of the last maps."""
        maps = self.add("Relu", self._convolve(image, "conv1", "bn1", stride=2))
        maps = self.add("MaxPool", maps, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
        for layer in range(1, 5):
            maps = self._block(maps, f"layer{layer}.0", stride=min(layer, 2))
            maps = self._block(maps, f"layer{layer}.1", stride=1)
        return self.add("Flatten", self.add("GlobalAveragePool", maps))

    def _block(self, maps: str, name: str, stride: int) -> str:
        inner = self.add("Relu", self._convolve(maps, f"{name}.conv1", f"{name}.bn1", stride))
        inner = self._convolve(inner, f"{name}.conv2", f"{name}.bn2", 1)
        if stride > 1:
            maps = self._convolve(maps, f"{name}.downsample.0", f"{name}.downsample.1", stride)
        return self.add("Relu", self.add("Add", inner, maps))

    def _convolve(self, maps: str, name: str, norm: str, stride: int) -> str:
        """With its batch normalisation folded in."""
        scale, shift, mean, variance = (
            self._weights[f"{norm}.{part}"]
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + np.float32(1e-5))
        kernels = self._weights[f"{name}.weight"] * gain[:, None, None, None]
        pads = [kernels.shape[-1] // 2] * 4
        return self.add("Conv", maps, kernels, shift - gain * mean, strides=[stride] * 2, pads=pads)


class DinoV2(Writer):
    def __init__(self, weights: Arrays, size: Array) -> None:
        """`size` is the image's height and width, each a multiple of `PATCH`."""
        super().__init__(STEM)
        self._weights, self._grid = weights, (size // PATCH).tolist()

    def embed(self, image: str) -> str:
        """The class token beside the mean of the patches' tokens, each at unit length."""
        tokens = self._tokens(image)
        for layer in range(_LAYERS):
            name = f"encoder.layer.{layer}"
            tokens = self.add("Add", tokens, self._attend(tokens, name))
            tokens = self.add("Add", tokens, self._perceive(tokens, name))
        is_patch = np.arange(1 + np.prod(self._grid)) > 0
        pooling = np.array([~is_patch, is_patch], np.float32)
        both = self.add("MatMul", pooling, self._normalise(tokens, "layernorm"))
        return self.reshaped(self.add("LpNormalization", both, axis=1, p=2), 1, 2 * _WIDTH)

    def _tokens(self, image: str) -> str:
        name = "embeddings.patch_embeddings.projection"
        kernels, bias = self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
        maps = self.add("Conv", image, kernels, bias, strides=[PATCH] * 2)
        patches = self.add("Transpose", self.reshaped(maps, _WIDTH, -1), perm=[1, 0])
        tokens = self.add("Concat", self._weights["embeddings.cls_token"][0], patches, axis=0)
        return self.add("Add", tokens, self._positions())

    def _positions(self) -> Array:
        """They were learned on a larger grid, and are resized as an image would be."""
        first, rest = np.vsplit(self._weights["embeddings.position_embeddings"][0], [1])
        side = round(np.sqrt(len(rest)))
        down, across = (resizing_weights(side, side, cells) for cells in self._grid)
        resized = down.T @ rest.T.reshape(_WIDTH, side, side) @ across
        return np.vstack([first, resized.reshape(_WIDTH, -1).T])

    def _attend(self, tokens: str, name: str) -> str:
        tokens, width = self._normalise(tokens, f"{name}.norm1"), _WIDTH // _HEADS

        def heads(part: str, axes: list[int], gain: float = 1) -> str:
            rows = self._linear(tokens, f"{name}.attention.attention.{part}", np.float32(gain))
            return self.add("Transpose", self.reshaped(rows, -1, _HEADS, width), perm=axes)

        matches = self.add(
            "MatMul", heads("query", [1, 0, 2], width**-0.5), heads("key", [1, 2, 0])
        )
        mixed = self.add("MatMul", self.add("Softmax", matches), heads("value", [1, 0, 2]))
        rows = self.reshaped(self.add("Transpose", mixed, perm=[1, 0, 2]), -1, _WIDTH)
        gain = self._weights[f"{name}.layer_scale1.lambda1"]
        return self._linear(rows, f"{name}.attention.output.dense", gain)

    def _perceive(self, tokens: str, name: str) -> str:
        hidden = self._linear(self._normalise(tokens, f"{name}.norm2"), f"{name}.mlp.fc1")
        gain = self._weights[f"{name}.layer_scale2.lambda1"]
        return self._linear(self.add("Gelu", hidden), f"{name}.mlp.fc2", gain)

    def _linear(self, rows: str, name: str, gain: Array | np.float32 | None = None) -> str:
        weights, bias = self._weights[f"{name}.weight"].T, self._weights[f"{name}.bias"]
        if gain is not None:
            weights, bias = weights * gain, bias * gain
        return self.add("Add", self.add("MatMul", rows, weights), bias)

    def _normalise(self, tokens: str, name: str) -> str:
        scale, shift = self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
        return self.add("LayerNormalization", tokens, scale, shift, epsilon=1e-6)
