"""MobileNetV3-Large as an ONNX graph, written from timm's published weights without torch."""

from collections.abc import Callable

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.onnx.tensor import Tensor

BLOCKS, STRIDES = (1, 2, 3, 4, 2, 3), (1, 2, 2, 2, 1, 2)
FIRST_SWISHED = 3
"""Earlier stages rectify."""


class MobileNetV3:
    def __init__(self, weights: Arrays) -> None:
        self._weights = weights

    def embed(self, image: Tensor) -> Tensor:
        """The mean of the last maps."""
        return self._pooled(image).then("Flatten")

    def classify(self, image: Tensor) -> Tensor:
        """The logits of ImageNet's classes."""
        hidden = _swished(self._mix(self._pooled(image), "conv_head")).then("Flatten")
        return hidden @ self._weights["classifier.weight"].T + self._weights["classifier.bias"]

    def _pooled(self, image: Tensor) -> Tensor:
        maps = _swished(self._convolve(image, "conv_stem", "bn1", stride=2))
        inner = _rectified(self._convolve(maps, "blocks.0.0.conv_dw", "blocks.0.0.bn1"))
        maps = self._convolve(inner, "blocks.0.0.conv_pw", "blocks.0.0.bn2") + maps
        for stage in range(1, len(BLOCKS)):
            activate = _swished if stage >= FIRST_SWISHED else _rectified
            maps = self._block(maps, f"blocks.{stage}.0", activate, STRIDES[stage])
            for block in range(1, BLOCKS[stage]):
                maps = self._block(maps, f"blocks.{stage}.{block}", activate) + maps
        maps = _swished(self._convolve(maps, "blocks.6.0.conv", "blocks.6.0.bn1"))
        return maps.then("GlobalAveragePool")

    def _block(
        self, maps: Tensor, name: str, activate: Callable[[Tensor], Tensor], stride: int = 1
    ) -> Tensor:
        """Widens, filters each channel alone, weighs the channels, and narrows again."""
        maps = activate(self._convolve(maps, f"{name}.conv_pw", f"{name}.bn1"))
        maps = activate(self._convolve(maps, f"{name}.conv_dw", f"{name}.bn2", stride))
        if f"{name}.se.conv_reduce.weight" in self._weights:
            squeezed = self._mix(maps.then("GlobalAveragePool"), f"{name}.se.conv_reduce")
            maps *= _gate(self._mix(_rectified(squeezed), f"{name}.se.conv_expand"))
        return self._convolve(maps, f"{name}.conv_pwl", f"{name}.bn3")

    def _mix(self, maps: Tensor, name: str) -> Tensor:
        return maps.then("Conv", self._weights[f"{name}.weight"], self._weights[f"{name}.bias"])

    def _convolve(self, maps: Tensor, name: str, norm: str, stride: int = 1) -> Tensor:
        """With its batch normalisation folded in."""
        scale, shift, mean, variance = (
            self._weights[f"{norm}.{part}"]
            for part in ("weight", "bias", "running_mean", "running_var")
        )
        gain = scale / np.sqrt(variance + np.float32(1e-5))
        kernels: Array = self._weights[f"{name}.weight"] * gain[:, None, None, None]
        return maps.then(
            "Conv",
            kernels,
            shift - gain * mean,
            group=len(kernels) if name.endswith("conv_dw") else 1,
            strides=[stride] * 2,
            pads=[kernels.shape[-1] // 2] * 4,
        )


def _rectified(maps: Tensor) -> Tensor:
    return maps.then("Relu")


def _gate(maps: Tensor) -> Tensor:
    return maps.then("HardSigmoid", alpha=1 / 6)


def _swished(maps: Tensor) -> Tensor:
    """Not by `HardSwish`, for which CUDA long had no kernel."""
    return maps * _gate(maps)
