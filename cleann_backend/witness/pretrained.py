"""The witness's encoders for photographs: a quick one for every input, and a thorough one."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines.onnx.tensor import Tensor, trace
from cleann_backend.witness.colours import mixed, scaled
from cleann_backend.witness.encoder import OnnxEncoder
from cleann_backend.witness.hub import DINOV2_SMALL, MOBILENET_V3, VIT_SMALL, UnreachableError
from cleann_backend.witness.mobilenet import MobileNetV3
from cleann_backend.witness.transformers import DinoV2, ViT

IMAGENET_CLASSES = 1000
QUICK_SIDE, THOROUGH_SIDE = 128, 112
QUICK_CLASSIFIER_SIDE, THOROUGH_CLASSIFIER_SIDE = 160, 192
"""A head that was trained at 224 pixels bears less shrinking than the features below it."""
MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
HALF = np.full(3, 0.5)
"""The ViT's mean and deviation. The others were trained with ImageNet's."""


class Pretrained:
    """All the weights are fetched at once, so that a fit fails before its long work.

    Each encoder is for planes of a `shape`, which `colours` (from `to_colours`) turn into RGB.
    """

    def __init__(
        self,
        folder: Path | None,
        classes: int = 0,
        advance: Callable[[float], object] | None = None,
    ) -> None:
        self.may_be_imagenet = classes in (IMAGENET_CLASSES, IMAGENET_CLASSES + 1)
        wanted = [MOBILENET_V3, DINOV2_SMALL]
        if self.may_be_imagenet:
            wanted.append(VIT_SMALL)
        try:
            self._weights = {each: each.read(folder, advance) for each in wanted}
        except UnreachableError as error:
            commands = " and ".join(f"`{each.command('weights')}`" for each in wanted)
            raise UnreachableError(
                f"The witness's weights are not in the Hugging Face cache, and {error}. Where the "
                f"hub can be reached, run {commands}, and then fit with `--witness-weights "
                "weights`. `--witness dictionary` needs no download, but is weak on photographs."
            ) from error

    def quick(self, shape: tuple[int, ...], colours: Array) -> OnnxEncoder:
        network, size = MobileNetV3(self._weights[MOBILENET_V3]), _size(shape, QUICK_SIDE)
        model = _written(network.embed, colours, size)
        return OnnxEncoder("MobileNetV3", model, np.array(shape), size)

    def thorough(self, shape: tuple[int, ...], colours: Array) -> OnnxEncoder:
        size = _size(shape, THOROUGH_SIDE, DinoV2.patch)
        network = DinoV2(self._weights[DINOV2_SMALL], size)
        model = _written(network.embed, colours, size)
        return OnnxEncoder(
            "DINOv2", model, np.array(shape), size, roots=False, has_short_weights=True
        )

    def quick_classifier(self, shape: tuple[int, ...], colours: Array) -> OnnxEncoder:
        network, size = (
            MobileNetV3(self._weights[MOBILENET_V3]),
            _size(shape, QUICK_CLASSIFIER_SIDE),
        )
        model = _written(network.classify, colours, size)
        return OnnxEncoder("MobileNetV3 for ImageNet", model, np.array(shape), size, roots=False)

    def thorough_classifier(self, shape: tuple[int, ...], colours: Array) -> OnnxEncoder:
        size = _size(shape, THOROUGH_CLASSIFIER_SIDE, ViT.patch)
        network = ViT(self._weights[VIT_SMALL], size)
        model = _written(network.classify, colours, size, HALF, HALF)
        return OnnxEncoder(
            "ViT-S for ImageNet", model, np.array(shape), size, roots=False, has_short_weights=True
        )


def _size(shape: tuple[int, ...], side: int, step: int = 1) -> Array:
    """As many pixels as a square of `side`, in the shape's proportions and in whole `step`s."""
    steps = np.rint(np.array(shape) * side / np.sqrt(np.prod(shape)) / step)
    return step * np.maximum(steps, 1).astype(np.int64)


def _written(
    network: Callable[[Any], Tensor],
    colours: Array,
    size: Array,
    mean: Array = MEAN,
    std: Array = STD,
) -> bytes:
    mixing = scaled(colours, 1 / (255 * std), -mean / std)
    example = {"planes": np.empty((1, colours.shape[1] - 1, *size), np.float32)}
    model = trace(lambda given: {"features": network(mixed(given["planes"], mixing))}, example)
    return model.SerializeToString()
