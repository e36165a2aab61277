"""Bring one image's pixels to a victim's channels, height and width."""

from collections.abc import Callable

import numpy as np
from PIL import Image

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images.preprocess import Preprocess

Size = tuple[int, int]


def conform(pixels: Array, preprocess: Preprocess, shape: tuple[int, int, int]) -> Array:
    """uint8 [H, W, C] pixels at `shape`, which is (C, H, W) with -1 where the victim is free."""
    channels, height, width = shape
    pixels = with_channels(pixels, channels)
    own = (pixels.shape[0], pixels.shape[1])
    resized, framed = _plan(own, preprocess, (height, width))
    cropped = min(resized[0], framed[0]), min(resized[1], framed[1])
    pixels = _cropped(pixels, resized, cropped, preprocess)
    return pixels if cropped == framed else _padded(pixels, framed, preprocess.pad or (0,))


def _cropped(pixels: Array, resized: Size, cropped: Size, preprocess: Preprocess) -> Array:
    own, corner = pixels.shape[:2], _corner(resized, cropped, preprocess)
    if resized != own and not preprocess.antialias and preprocess.resample != "nearest":
        return _sample_and_crop(pixels, resized, corner, cropped, preprocess.resample)
    if resized != own:
        return _resize_and_crop(pixels, resized, corner, cropped, preprocess.resample)
    top, left = corner
    return pixels[top : top + cropped[0], left : left + cropped[1]]


def _padded(pixels: Array, size: Size, colour: tuple[int, ...]) -> Array:
    height, width, channels = pixels.shape
    frame = np.tile(with_channels(np.array([[colour]], np.uint8), channels), (*size, 1))
    top, left = (size[0] - height) // 2, (size[1] - width) // 2
    frame[top : top + height, left : left + width] = pixels
    return frame


def with_channels(pixels: Array, channels: int) -> Array:
    """Grey as colour or colour as grey. Alpha is dropped, as training pipelines drop it."""
    pixels = pixels[..., : 1 if pixels.shape[-1] < 3 else 3]
    if channels in (-1, pixels.shape[-1]):
        return pixels
    if channels == 3:
        return np.broadcast_to(pixels, (*pixels.shape[:-1], 3))
    if channels == 1:
        return np.asarray(Image.fromarray(pixels).convert("L"))[..., None]
    raise InputError(f"the victim takes {channels} channels: give it float arrays, not pixels")


def resize_planes(planes: Array, size: Size) -> Array:
    """float32 [..., H, W] at another size: bilinear and antialiased, as fit images are resized."""
    result = np.empty((*planes.shape[:-2], *size), np.float32)
    for index in np.ndindex(planes.shape[:-2]):
        result[index] = Image.fromarray(planes[index]).resize(size[::-1], Image.Resampling.BILINEAR)
    return result


def _plan(own: Size, preprocess: Preprocess, wanted: Size) -> tuple[Size, Size]:
    """The image's size after resizing, and after cropping."""
    size, crop = preprocess.size, preprocess.crop
    crop = (crop, crop) if isinstance(crop, int) else crop
    if preprocess.proportions:
        box = (size, size) if isinstance(size, int) else size or crop or _fill(wanted, own)
        tightest = max if preprocess.proportions == "contain" else min
        shrink = tightest(own[0] / box[0], own[1] / box[1])
        resized = max(round(own[0] / shrink), 1), max(round(own[1] / shrink), 1)
        crop = crop or _fill(wanted, box)
    elif isinstance(size, int):
        resized = (own[0] * size // min(own), own[1] * size // min(own))
        crop = crop or _fill(wanted, (size, size))
    else:
        resized = size or (own if crop else _fill(wanted, own))
    cropped = crop or resized
    if preprocess.pad is None and (cropped[0] > resized[0] or cropped[1] > resized[1]):
        raise InputError(
            f"cannot crop {_text(cropped)} from an image of {_text(resized)}: "
            "mend preprocess.size or preprocess.crop, or set preprocess.pad"
        )
    if cropped != _fill(wanted, cropped):
        raise InputError(
            f"preprocess.size and preprocess.crop give {_text(cropped)}, "
            f"but the victim takes {_text(_fill(wanted, cropped))}"
        )
    return resized, cropped


def _resize_and_crop(
    pixels: Array, resized: Size, corner: Size, cropped: Size, resample: str
) -> Array:
    """Only the part that the crop keeps is resized: a thin strip would otherwise grow huge."""
    top, left = corner
    down, across = pixels.shape[0] / resized[0], pixels.shape[1] / resized[1]
    right = min((left + cropped[1]) * across, pixels.shape[1])
    bottom = min((top + cropped[0]) * down, pixels.shape[0])
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).resize(
        (cropped[1], cropped[0]),
        Image.Resampling[resample.upper()],
        box=(left * across, top * down, right, bottom),
    )
    return np.asarray(image).reshape(*cropped, -1)


def _sample_and_crop(
    pixels: Array, resized: Size, corner: Size, cropped: Size, resample: str
) -> Array:
    """With OpenCV's kernels, which do not widen when they shrink an image."""
    reach, kernel = _KERNELS[resample]
    for axis, start in enumerate(corner):
        length = pixels.shape[axis]
        places = (start + np.arange(cropped[axis]) + 0.5) * length / resized[axis] - 0.5
        taps = np.floor(places).astype(int) + np.arange(1 - reach, reach + 1)[:, None]
        weights = kernel(np.abs(taps - places))
        weights = (weights / weights.sum(axis=0)).reshape(*taps.shape, *[1] * (2 - axis))
        taken = (pixels.take(tap.clip(0, length - 1), axis) for tap in taps)
        pixels = np.sum([w * values for w, values in zip(weights, taken, strict=True)], axis=0)
    return np.rint(pixels).clip(0, 255).astype(np.uint8)


def _cubic(gaps: Array) -> Array:
    near, far = (1.25 * gaps - 2.25) * gaps**2 + 1, -0.75 * (gaps - 1) * (gaps - 2) ** 2
    return np.where(gaps <= 1, near, far)


_KERNELS: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "bilinear": (1, lambda gaps: 1 - gaps),
    "bicubic": (2, _cubic),
    "lanczos": (4, lambda gaps: np.sinc(gaps) * np.sinc(gaps / 4)),
}


def _corner(whole: Size, part: Size, preprocess: Preprocess) -> Size:
    top, left = (whole[0] - part[0]) / 2, (whole[1] - part[1]) / 2
    return (
        (int(top), int(left)) if preprocess.crop_rounding == "down" else (round(top), round(left))
    )


def _fill(wanted: Size, default: Size) -> Size:
    return wanted[0] if wanted[0] > 0 else default[0], wanted[1] if wanted[1] > 0 else default[1]


def _text(size: Size) -> str:
    return f"{size[0]}x{size[1]}"
