"""The bytes of an image file as pixels, the way that a viewer shows them."""

import io
import struct
import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_IMAGE_BYTES, MAX_PIXELS

# Pillow knows dozens more, and hands some to outside programs. Untrusted bytes meet only these.
_FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "PPM")
_FORMATS_ON_DISK = (*_FORMATS, "GIF", "AVIF")
"""With HEIC, these bring video codecs, which a server should not offer to the network."""
_GREY_MODES = ("1", "L", "LA", "La")


def opens_as_image(path: Path) -> bool:
    """For a file whose name does not say what it is. No pixel is decoded."""
    try:
        _check_size(path.stat().st_size)  # Some formats are read whole in order to be opened.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            _open(file, on_disk=True)
    except Exception as error:  # Pillow's decoders raise nearly any type on other data.
        return isinstance(error, Image.DecompressionBombError)
    return True


def read_image(path: Path) -> Array:
    try:
        _check_size(path.stat().st_size)
        return decode_image(path.read_bytes(), on_disk=True)
    except OSError as error:
        raise InputError(str(error.strerror)) from error


def decode_image(data: bytes, on_disk: bool = False) -> Array:
    """uint8 [H, W, C] pixels, upright, with one channel or three."""
    _check_size(len(data))
    try:
        with warnings.catch_warnings(action="ignore"):  # Odd metadata is no reason to complain.
            return _pixels(_open(io.BytesIO(data), on_disk))
    except (InputError, MemoryError):
        raise
    except UnidentifiedImageError:
        more = "GIF, HEIC, AVIF, " if on_disk else ""
        raise InputError(f"not a JPEG, PNG, WebP, {more}BMP, TIFF or PPM image") from None
    except Image.DecompressionBombError:
        raise InputError(f"the image has more than the limit of {MAX_PIXELS:,} pixels") from None
    except Exception as error:  # Pillow's decoders raise nearly any type on damaged data.
        raise InputError(f"the image is damaged: {error}") from error


def _check_size(size: int) -> None:
    if size == 0:
        raise InputError("the image is empty")
    if size > MAX_IMAGE_BYTES:
        raise InputError(f"the image is larger than the limit of {MAX_IMAGE_BYTES:,} bytes")


def _open(file: IO[bytes], on_disk: bool) -> Image.Image:
    try:
        return Image.open(file, formats=_FORMATS_ON_DISK if on_disk else _FORMATS)
    except UnidentifiedImageError:
        if on_disk:
            import pi_heif  # Never registered, so the host program's Pillow stays as it was.

            file.seek(0)
            if pi_heif.is_supported(file):
                return pi_heif.HeifImageFile(file)
        raise


def _pixels(image: Image.Image) -> Array:
    with image:
        if image.width * image.height > MAX_PIXELS:
            raise InputError(
                f"the image has {image.width}x{image.height} pixels, "
                f"more than the limit of {MAX_PIXELS:,}"
            )
        image.load()
        with suppress(SyntaxError, TypeError, ValueError, struct.error):  # Cameras garble EXIF.
            ImageOps.exif_transpose(image, in_place=True)
        pixels = _eight_bit(image)
    return pixels[..., None] if pixels.ndim == 2 else pixels


def _eight_bit(image: Image.Image) -> Array:
    # Pillow's own conversion clips deep images at 255, which turns most of them white.
    if image.mode.startswith("I"):
        return _scale_down(np.asarray(image), 65535)
    if image.mode == "F":
        return _scale_down(np.asarray(image), 1)
    mode = "L" if image.mode in _GREY_MODES else "RGB"
    return np.asarray(image if image.mode == mode else image.convert(mode))


def _scale_down(values: Array, white: int) -> Array:
    if not (values.min() >= 0 and values.max() <= white):
        raise InputError(f"the image has values outside 0 to {white}: save it with 8 or 16 bits")
    scaled = values.astype(np.float32)
    scaled *= 255 / white
    return np.rint(scaled, out=scaled).astype(np.uint8)
