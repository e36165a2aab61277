"""Pixels to a victim's input tensor, and back."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images.geometry import conform
from cleann_backend.images.preprocess import Preprocess

Images: TypeAlias = Array | Sequence[Array]
"""uint8 [N, H, W, C] pixels, a sequence of them in mixed sizes, or floats in the victim's form."""
Layout: TypeAlias = Literal["NCHW", "NHWC"]
MOST_CHANNELS = 4


def to_input(images: Images, preprocess: Preprocess, spec: TensorSpec, layout: Layout) -> Array:
    """The victim's input tensor. A float array that is that already comes back uncopied."""
    if len(images) == 0:
        raise InputError("there are no images")
    if isinstance(images, np.ndarray) and images.dtype != np.uint8:
        return _ready_made(images, spec)
    if isinstance(images, np.ndarray) and _is_one_image(images, spec, layout):
        raise InputError(
            f"{list(images.shape)} is the shape of one image, and not of a stack: put it in a list"
        )
    batch = None
    for index, image in enumerate(images):
        tensor = _one_input(np.asarray(image), preprocess, spec, layout)
        if batch is None:
            batch = np.empty((len(images), *tensor.shape), spec.dtype)
        if tensor.shape != batch.shape[1:]:
            raise InputError(
                f"the images differ in shape ({list(batch.shape[1:])} and {list(tensor.shape)}) "
                "and the victim fixes none: set preprocess.size"
            )
        batch[index] = tensor
    return np.asarray(batch)


def to_pixels(batch: Array, preprocess: Preprocess, layout: Layout) -> Array:
    """A victim's input tensor as uint8 [N, H, W, C] pixels, to be looked at."""
    values = batch.transpose(0, 2, 3, 1) if layout == "NCHW" else batch
    gain, offset = _affine(preprocess, batch.dtype, values.shape[-1])
    pixels = np.nan_to_num((values - offset) / gain).round().clip(0, 255).astype(np.uint8)
    return pixels[..., ::-1] if preprocess.channel_order == "bgr" else pixels


def black_and_white(preprocess: Preprocess, dtype: np.dtype, channels: int) -> Array:
    """[2, channels]: what the darkest and the brightest pixel become."""
    gain, offset = _affine(preprocess, dtype, channels)
    return np.array([[0], [255]]) * gain + offset + np.zeros(channels)


def _is_one_image(pixels: Array, spec: TensorSpec, layout: Layout) -> bool:
    """Each of its rows would otherwise pass for a very narrow grey image."""
    width = spec.image_axes[2 if layout == "NCHW" else 1]
    return pixels.ndim == 3 and pixels.shape[2] <= MOST_CHANNELS and pixels.shape[2] != width


def _one_input(image: Array, preprocess: Preprocess, spec: TensorSpec, layout: Layout) -> Array:
    if image.dtype != np.uint8:
        return _ready_made(image[None], spec)[0]
    pixels = image[..., None] if image.ndim == 2 else image
    if pixels.ndim != 3 or pixels.shape[2] > MOST_CHANNELS or pixels.size == 0:
        if fits(image.shape, spec) and spec.dtype == "uint8":
            return image  # Channels first cannot be pixels, so this is the victim's own form.
        raise InputError(
            f"uint8 images are pixels, shaped [N, H, W, C], but one has shape {list(image.shape)}"
        )
    first, second, third = spec.image_axes
    shape = (first, second, third) if layout == "NCHW" else (third, first, second)
    values = _normalise(conform(pixels, preprocess, shape), preprocess, np.dtype(spec.dtype))
    values = values.transpose(2, 0, 1) if layout == "NCHW" else values
    return values.ravel() if spec.unflattened else values.reshape(values.shape[-len(spec.shape) :])


def _normalise(pixels: Array, preprocess: Preprocess, dtype: np.dtype) -> Array:
    if preprocess.channel_order == "bgr":
        pixels = pixels[..., ::-1]
    gain, offset = _affine(preprocess, dtype, pixels.shape[-1])
    brightest = 255 * gain + offset
    ends = np.concatenate([offset, brightest])
    if not _within(ends, dtype):
        raise InputError(
            f"preprocess.scale, mean and std give values from {ends.min():g} to {ends.max():g}, "
            f"which the victim's {dtype} input cannot hold"
        )
    if (brightest < -1e-6).any():
        raise InputError(
            "preprocess.mean is above the brightest scaled pixel: if it counts from 0 to 255, "
            "set preprocess.scale to 1"
        )
    values = pixels * gain + offset
    return values if dtype.kind == "f" else values.round()


def _affine(preprocess: Preprocess, dtype: np.dtype, channels: int) -> tuple[Array, Array]:
    """Scale, mean and deviation folded into `input = pixel * gain + offset`."""
    for name, values in ("mean", preprocess.mean), ("std", preprocess.std):
        if len(values) not in (1, channels):
            raise InputError(
                f"preprocess.{name} has {len(values)} values, "
                f"but the victim takes {channels} channel{'s' if channels > 1 else ''}"
            )
    scale = preprocess.scale or (1 / 255 if dtype.kind == "f" else 1.0)
    mean, std = np.array(preprocess.mean), np.array(preprocess.std)
    if dtype == np.int8 and preprocess.scale is None and not mean.any():
        mean = mean + 128  # Quantisers spread the pixels' range over the whole type.
    with np.errstate(over="ignore"):
        return scale / std, -mean / std


def _ready_made(batch: Array, spec: TensorSpec) -> Array:
    if batch.dtype.kind != "f" and batch.dtype != spec.dtype:
        raise InputError(
            f"images of type {batch.dtype} are neither uint8 pixels nor floats in the victim's form"
        )
    if not fits(batch.shape[1:], spec):
        raise InputError(
            f"float images must be in the victim's input form, {list(spec.shape)} each, "
            f"but these are {list(batch.shape[1:])}: save pixels as uint8 to have them preprocessed"
        )
    dtype = np.dtype(spec.dtype)
    if not _within(batch, dtype):
        raise InputError(f"the images hold NaN, infinity or values that {dtype} cannot hold")
    if dtype.kind != "f" and batch.dtype != dtype and (batch % 1).any():
        raise InputError(f"the images hold fractions, but the victim takes {dtype}")
    return np.ascontiguousarray(batch, dtype)


def fits(shape: tuple[int, ...], spec: TensorSpec) -> bool:
    return len(shape) == len(spec.shape) and all(
        size > 0 and wanted in (-1, size) for size, wanted in zip(shape, spec.shape, strict=True)
    )


def _within(values: Array, dtype: np.dtype) -> bool:
    """False for NaN too, which fails every comparison."""
    bounds = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
    return float(bounds.min) <= float(values.min()) and float(values.max()) <= float(bounds.max)
