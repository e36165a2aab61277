"""The witness's two encoders for photographs: a quick one for every input, and a thorough one."""

import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any

import numpy as np
from onnx import ModelProto

from cleann_backend.analysis.imaging.resizing import resizer
from cleann_backend.arrays import Array
from cleann_backend.witness.colours import INPUT, recoloured
from cleann_backend.witness.encoder import OnnxEncoder
from cleann_backend.witness.hub import DINOV2_SMALL, RESNET_18, UnreachableError
from cleann_backend.witness.networks import PATCH, DinoV2, ResNet18

QUICK_SIDE, THOROUGH_SIDE = 96, 112
MEAN, STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
"""ImageNet's, with which both were trained."""
IMAGES_FOR_RANGES = 32


class Pretrained:
    """Both sets of weights are fetched at once, so that a fit fails before its long work."""

    def __init__(self, folder: Path | None, advance: Callable[[float], object] = float) -> None:
        try:
            self._resnet, self._dino = (w.read(folder, advance) for w in (RESNET_18, DINOV2_SMALL))
        except UnreachableError as error:
            raise UnreachableError(
                f"The witness's weights are not in the Hugging Face cache, and {error}. Where the "
                f"hub can be reached, run `{RESNET_18.command('weights')}` and "
                f"`{DINOV2_SMALL.command('weights')}`, and then fit with "
                "`--witness-weights weights`."
            ) from error

    def quick(self, images: Array, colours: Array) -> OnnxEncoder:
        """`images` show the ranges of its activations. `colours` is from `to_colours`."""
        window = np.array(images.shape[2:], np.int64)
        size = _size(window, QUICK_SIDE, 1)
        resized = resizer(images.shape[2:], window, size)(images[:IMAGES_FOR_RANGES])
        feeds = ({INPUT: image[None]} for image in resized)
        model = _in_int8(
            _written(ResNet18(self._resnet), colours, size),
            calibration_data_reader=SimpleNamespace(get_next=partial(next, feeds, None)),
        )
        return OnnxEncoder("ResNet-18", model, window, size)

    def thorough(self, shape: tuple[int, ...], colours: Array) -> OnnxEncoder:
        """For planes of this height and width."""
        window = np.array(shape, np.int64)
        size = _size(window, THOROUGH_SIDE, PATCH)
        model = _in_int8(_written(DinoV2(self._dino, size), colours, size))
        return OnnxEncoder("DINOv2", model, window, size, roots=False)


def _size(window: Array, side: int, step: int) -> Array:
    """As many pixels as a square of `side`, in the window's proportions and in whole `step`s."""
    steps = np.rint(window * side / np.sqrt(window.prod()) / step)
    return step * np.maximum(steps, 1).astype(np.int64)


def _written(network: ResNet18 | DinoV2, colours: Array, size: Array) -> ModelProto:
    embedding = network.embed(recoloured(network, colours, 1 / (255 * STD), -MEAN / STD))
    return network.model(INPUT, [1, colours.shape[1] - 1, *size.tolist()], embedding)


def _in_int8(model: ModelProto, **calibration: Any) -> bytes:
    """With `calibration`, activations get fixed ranges. Without it, each image sets its own."""
    from onnxruntime import quantization

    # With a full eight bits, products overflow on CPUs without VNNI, and answers differ by CPU.
    options = {"per_channel": True, "reduce_range": True}
    # The quantiser advises a pre-processing that these graphs do not need, on the root logger.
    logging.root.addFilter(quiet := lambda record: "pre-processing" not in record.getMessage())
    try:
        with TemporaryDirectory() as folder:
            path = Path(folder, "encoder.onnx")
            if calibration:
                quantization.quantize_static(
                    model,
                    path,
                    quant_format=quantization.QuantFormat.QOperator,
                    op_types_to_quantize=["Conv", "Relu", "Add", "MaxPool"],
                    activation_type=quantization.QuantType.QUInt8,
                    **calibration,
                    **options,
                )
            else:
                quantization.quantize_dynamic(model, path, ["MatMul"], **options)
            return path.read_bytes()
    finally:
        logging.root.removeFilter(quiet)
