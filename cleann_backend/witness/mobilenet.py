"""MobileNetV3-Large as an ONNX graph, written from timm's published weights without torch."""

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.victim.writer import Writer
from cleann_backend.witness.colours import STEM

BLOCKS, STRIDES = (1, 2, 3, 4, 2, 3), (1, 2, 2, 2, 1, 2)
FIRST_SWISHED = 3
"""Earlier stages rectify."""


class MobileNetV3(Writer):
    def __init__(self, weights: Arrays) -> None:
        super().__init__(STEM)
        self._weights = weights

    def embed(self, image: str) -> str:
        """The mean of the last maps."""
        return self.add("Flatten", self._pooled(image))

    def classify(self, image: str) -> str:
        """The logits of ImageNet's classes."""
        hidden = self.add("HardSwish", self._mix(self._pooled(image), "conv_head"))
        weights, bias = self._weights["classifier.weight"], self._weights["classifier.bias"]
        return self.add("Gemm", self.add("Flatten", hidden), weights, bias, transB=1)

    def _pooled(self, image: str) -> str:
        maps = self.add("HardSwish", self._convolve(image, "conv_stem", "bn1", stride=2))
        inner = self.add("Relu", self._convolve(maps, "blocks.0.0.conv_dw", "blocks.0.0.bn1"))
        maps = self.add("Add", self._convolve(inner, "blocks.0.0.conv_pw", "blocks.0.0.bn2"), maps)
        for stage in range(1, len(BLOCKS)):
            activation = "HardSwish" if stage >= FIRST_SWISHED else "Relu"
            maps = self._block(maps, f"blocks.{stage}.0", activation, STRIDES[stage])
            for block in range(1, BLOCKS[stage]):
                maps = self.add(
                    "Add", self._block(maps, f"blocks.{stage}.{block}", activation), maps
                )
        maps = self.add("HardSwish", self._convolve(maps, "blocks.6.0.conv", "blocks.6.0.bn1"))
        return self.add("GlobalAveragePool", maps)

    def _block(self, maps: str, name: str, activation: str, stride: int = 1) -> str:
        """Widens, filters each channel alone, weighs the channels, and narrows again."""
        maps = self.add(activation, self._convolve(maps, f"{name}.conv_pw", f"{name}.bn1"))
        maps = self.add(activation, self._convolve(maps, f"{name}.conv_dw", f"{name}.bn2", stride))
        if f"{name}.se.conv_reduce.weight" in self._weights:
            squeezed = self._mix(self.add("GlobalAveragePool", maps), f"{name}.se.conv_reduce")
            gates = self._mix(self.add("Relu", squeezed), f"{name}.se.conv_expand")
            maps = self.add("Mul", maps, self.add("HardSigmoid", gates, alpha=1 / 6))
        return self._convolve(maps, f"{name}.conv_pwl", f"{name}.bn3")

    def _mix(self, maps: str, name: str) -> str:
        return self.add(
            "Conv", maps, self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
        )

    def _convolve(self, maps: str, name: str, norm: str, stride: int = 1) -> str:
        """With its batch normalisation folded in."""
        scale, shift, mean, variance = (
            self._weights[f"{norm}.{part}"]
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + np.float32(1e-5))
        kernels: Array = self._weights[f"{name}.weight"] * gain[:, None, None, None]
        return self.add(
            "Conv",
            maps,
            kernels,
            shift - gain * mean,
            group=len(kernels) if name.endswith("conv_dw") else 1,
            strides=[stride] * 2,
            pads=[kernels.shape[-1] // 2] * 4,
        )
