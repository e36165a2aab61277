"""What cameras, codecs and light do to clean images, and what the shield then costs."""

import io
from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageFont

from cleann_backend import Shield
from cleann_backend.arrays import Array, Record
from scripts.attacks.answers import answers
from scripts.attacks.classifier import Classifier
from scripts.attacks.datasets import Labelled

IMAGES = 300

Change = Callable[[Array], Array]


class Harm(Record):
    """Shares of the changed images."""

    accuracy: float
    """The undefended victim's."""
    accuracy_drop: float
    flagged: float


def _on_each_picture(edit: Callable[..., Image.Image]) -> Callable[..., Array]:
    @wraps(edit)
    def change(images: Array, **options: Any) -> Array:
        planes = images[..., 0] if images.shape[-1] == 1 else images
        edited = [np.asarray(edit(Image.fromarray(plane), **options)) for plane in planes]
        return np.stack(edited).reshape(images.shape)

    return change


def _rounded(pixels: Array) -> Array:
    return np.clip(np.rint(pixels), 0, 255).astype(np.uint8)


@_on_each_picture
def _compressed(picture: Image.Image, codec: str, quality: int) -> Image.Image:
    file = io.BytesIO()
    picture.save(file, codec, quality=quality)
    return Image.open(file).convert(picture.mode)


def _grainy(images: Array, levels: float) -> Array:
    return _rounded(np.random.default_rng(0).normal(images, levels))


def _lit(images: Array, gain: float = 1, gamma: float = 1) -> Array:
    return _rounded(255 * gain * (images / 255) ** gamma)


def _cooler(images: Array) -> Array:
    return _rounded(images * np.linspace(0.88, 1.12, images.shape[-1]))


def _at_night(images: Array) -> Array:
    """Dim, hazy and blue."""
    return _rounded(0.45 * images + np.linspace(8, 40, images.shape[-1]))


@_on_each_picture
def _faded(picture: Image.Image) -> Image.Image:
    return ImageEnhance.Contrast(ImageEnhance.Color(picture).enhance(0.6)).enhance(0.7)


@_on_each_picture
def _blurred(picture: Image.Image) -> Image.Image:
    return picture.filter(ImageFilter.GaussianBlur(0.5 + picture.width / 200))


@_on_each_picture
def _sharpened(picture: Image.Image) -> Image.Image:
    return picture.filter(ImageFilter.UnsharpMask(radius=1, percent=120, threshold=0))


@_on_each_picture
def _tilted(picture: Image.Image) -> Image.Image:
    return picture.rotate(-5, Image.Resampling.BICUBIC)


@_on_each_picture
def _zoomed(picture: Image.Image) -> Image.Image:
    width, height = picture.size
    middle = (0.05 * width, 0.05 * height, 0.95 * width, 0.95 * height)
    return picture.resize(picture.size, Image.Resampling.BILINEAR, middle)


@_on_each_picture
def _time_stamped(picture: Image.Image) -> Image.Image:
    """Written at a camera's resolution, then shrunk with the frame."""
    ink = Image.new("L", (320, 320))
    ImageDraw.Draw(ink).text((150, 292), "14.03.25 17:42", 255, ImageFont.load_default(22))
    white = Image.new(picture.mode, picture.size, "white")
    return Image.composite(white, picture, ink.resize(picture.size, Image.Resampling.BOX))


CHANGES: dict[str, Change] = {
    "JPEG, quality 90": partial(_compressed, codec="JPEG", quality=90),
    "JPEG, quality 50": partial(_compressed, codec="JPEG", quality=50),
    "WebP, quality 75": partial(_compressed, codec="WEBP", quality=75),
    "Noise of 2 grey levels": partial(_grainy, levels=2),
    "Noise of 8 grey levels": partial(_grainy, levels=8),
    "Half the light": partial(_lit, gain=0.5),
    "Lifted shadows": partial(_lit, gamma=0.7),
    "Cooler light": _cooler,
    "Night": _at_night,
    "Faded": _faded,
    "Blurred": _blurred,
    "Sharpened": _sharpened,
    "Tilted by 5 degrees": _tilted,
    "Zoomed by a tenth": _zoomed,
    "Time stamp": _time_stamped,
}


def everyday_harm(shield: Shield, victim: Classifier, clean: Labelled) -> dict[str, Harm]:
    """`shield` was fitted on unchanged images."""
    clean, harms = clean[:IMAGES], {}
    for name, change in CHANGES.items():
        images = change(clean.images)
        accuracy = np.mean(victim.logits(images).argmax(1) == clean.labels)
        served = answers(shield, images)
        harms[name] = Harm(
            accuracy=accuracy,
            accuracy_drop=accuracy - np.mean(served.label == clean.labels),
            flagged=served.flagged.mean(),
        )
    return harms
