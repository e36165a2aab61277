"""An encoder that the user trusts, such as DINOv2 or CLIP."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper

from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.errors import InputError
from cleann_backend.victim import Encoder, load_encoder
from cleann_backend.victim.reading import published
from cleann_backend.victim.spec import channels_first
from cleann_backend.victim.writer import Writer
from cleann_backend.witness.choice import Candidate
from cleann_backend.witness.colours import scaled, to_colours
from cleann_backend.witness.encoder import OnnxEncoder, pooled
from cleann_backend.witness.settings import EncoderSettings

INPUT, STEM = "cleann_witness_planes", "cleann_witness_"
USUAL_SIDE = 224
MOST_FEATURES = 4096
USUAL_SCALINGS: dict[str, dict[str, Any]] = {
    "ImageNet's mean and std": {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)},
    "pixels from -1 to 1": {"mean": (0.5,), "std": (0.5,)},
    "pixels from 0 to 1": {"scale": 1 / 255},
    "pixels from 0 to 255": {"scale": 1.0},
}
RARER_SCALING_HANDICAP = 0.02


class TrustedEncoder:
    """The file is checked as a victim's is, before any long work."""

    def __init__(self, path: Path, settings: EncoderSettings) -> None:
        if not path.is_file():
            raise InputError(
                f"The witness {str(path)!r} is not a file. Give auto, dictionary, pretrained, "
                "none, or an image encoder in ONNX."
            )
        given = settings.model_dump(exclude_unset=True)
        self._name, self._settings = path.name, _published(path).model_copy(update=given)
        height, width = np.broadcast_to(self._settings.size or USUAL_SIDE, 2).tolist()
        self._encoder = load_encoder(path, (height, width), settings.output)
        features = pooled(np.zeros((1, *self._encoder.output.shape))).shape[1]
        if features > MOST_FEATURES:
            raise InputError(
                f"The encoder gives {features:,} features, and a witness takes {MOST_FEATURES:,}. "
                "Name a pooled output in witness_encoder.output."
            )

    def candidates(
        self, shape: tuple[int, ...], tones: PixelStatistics, bgr: bool
    ) -> Iterator[Candidate]:
        """One, or where nothing says how the encoder's input is scaled, one for each usual way."""
        settings = self._settings
        if settings.scale or settings.mean or settings.std or self._encoder.input.dtype == "uint8":
            yield Candidate(self._scaled(self._name, settings, shape, tones, bgr))
            return
        for rank, (words, scaling) in enumerate(USUAL_SCALINGS.items()):
            guess = settings.model_copy(update=scaling)
            encoder = self._scaled(f"{self._name} on {words}", guess, shape, tones, bgr)
            yield Candidate(encoder, RARER_SCALING_HANDICAP * bool(rank))

    def _scaled(
        self,
        name: str,
        settings: EncoderSettings,
        shape: tuple[int, ...],
        tones: PixelStatistics,
        bgr: bool,
    ) -> OnnxEncoder:
        channels, *size = channels_first(self._encoder.input.shape, self._encoder.layout)
        mean, std = np.array(settings.mean or [0.0]), np.array(settings.std or [1.0])
        if channels == 1:
            mean, std = mean.mean(keepdims=True), std.mean(keepdims=True)
        if channels not in (1, 3) or {len(mean), len(std)} - {1, channels}:
            raise InputError("The encoder, and its mean and std, must have 1 or 3 channels.")
        scale = settings.scale or (1.0 if self._encoder.input.dtype == "uint8" else 1 / 255)
        colours = to_colours(tones, bgr, channels)[:: -1 if settings.channel_order == "bgr" else 1]
        writer = Writer(STEM)
        mixing = scaled(colours, np.full(channels, scale) / std, -mean / std).astype(np.float32)
        pixels = writer.add("Conv", INPUT, mixing[:, :-1, None, None], mixing[:, -1])
        model = _fed_by(self._encoder, writer, pixels, [len(tones.low), *size])
        window = np.rint(settings.middle * np.array(shape)).clip(1).astype(np.int64)
        return OnnxEncoder(name, model, window, np.array(size, np.int64))


def _fed_by(encoder: Encoder, writer: Writer, pixels: str, planes: list[int]) -> bytes:
    """The encoder after the `writer`'s nodes, which take float32 `planes` and end in `pixels`."""
    model = onnx.load_from_string(encoder.model)
    source = model.graph.input[0]
    if encoder.layout == "NHWC":
        pixels = writer.add("Transpose", pixels, perm=[0, 2, 3, 1])
    if encoder.input.dtype == "uint8":
        pixels = writer.clipped(pixels, 0, 255)
    writer.add("Cast", pixels, into=source.name, to=source.type.tensor_type.elem_type)
    batch = source.type.tensor_type.shape.dim[0].dim_value or "n"
    source.CopyFrom(helper.make_tensor_value_info(INPUT, TensorProto.FLOAT, [batch, *planes]))
    writer.insert(model, 0)
    return bytes(model.SerializeToString())


def _published(encoder: Path) -> EncoderSettings:
    if (found := published.beside(encoder)) is None:
        return EncoderSettings()
    steps = found.preprocess
    kept = np.min(np.divide(steps.crop, steps.size)) if steps.crop and steps.size else 1
    return EncoderSettings(
        size=steps.crop or steps.size,
        middle=min(float(kept), 1),
        channel_order=steps.channel_order,
        scale=steps.scale,
        mean=steps.mean,
        std=steps.std,
    )
