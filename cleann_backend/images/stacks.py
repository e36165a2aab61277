"""Many images in one file: .npy, or .npz with `images` and perhaps `labels`."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_NPZ_BYTES, MAX_PIXELS

SUFFIXES = (".npy", ".npz")
Shape = tuple[int, ...]


def count_images(path: Path) -> int:
    """How many images the file holds, from its header alone."""
    with _open(path, "images") as (file, size):
        return _stack_shape(*_header(file, size))[0]


def read_images(path: Path) -> Array:
    """The file's images along the first axis. A .npy file is mapped, not read."""
    with _open(path, "images") as (file, size):
        shape = _stack_shape(*_header(file, size))
        file.seek(0)
        images = npy.read_array(file) if _is_archive(path) else npy.open_memmap(path, "r")
        return np.asarray(images).reshape(shape)


def read_labels(path: Path) -> list[int] | list[str] | None:
    """The class numbers or names of the file's images, if it has any."""
    if not _is_archive(path):
        return None
    with _explained(), zipfile.ZipFile(path) as archive:
        if "labels.npy" not in archive.namelist():
            return None
    count = count_images(path)
    with _open(path, "labels") as (file, size):
        shape, _ = _header(file, size)
        if shape not in ((count,), (count, 1)):
            raise InputError(f"`labels` has shape {list(shape)}: give one class for each image")
        file.seek(0)
        labels = npy.read_array(file).ravel()
        if labels.dtype.kind in "SU":
            return [str(label) for label in labels.astype(str)]
        if labels.dtype.kind not in "iufb" or (labels % 1 != 0).any():
            raise InputError("`labels` should hold whole numbers or class names")
        return [int(label) for label in labels]


def _is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


@contextmanager
def _open(path: Path, key: str) -> Iterator[tuple[IO[bytes], int]]:
    """One array in the .npy format, and its size in bytes."""
    with _explained(), path.open("rb") as file:
        if not _is_archive(path):
            yield file, path.stat().st_size
            return
        with zipfile.ZipFile(file) as archive:
            member = _member(archive, key)
            with archive.open(member) as packed:
                yield packed, member.file_size


def _member(archive: zipfile.ZipFile, key: str) -> zipfile.ZipInfo:
    keys = [name.removesuffix(".npy") for name in archive.namelist()]
    if key not in keys:
        raise InputError(f"it holds {keys[:8]} and no `{key}`: save it with {key}=...")
    member = archive.infolist()[keys.index(key)]
    if member.file_size > MAX_NPZ_BYTES:
        raise InputError(
            f"`{key}` unpacks to more than the limit of {MAX_NPZ_BYTES:,} bytes: save it as .npy"
        )
    return member


@contextmanager
def _explained() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The zip, deflate and header parsers share no type of error.
        reason = getattr(error, "strerror", None) or f"not a sound NumPy file: {error}"
        raise InputError(reason[:200]) from error


def _header(file: IO[bytes], size: int) -> tuple[Shape, np.dtype]:
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which are never loaded: save a plain array")
    if math.prod(shape) * dtype.itemsize > size - file.tell():
        raise InputError(f"it is cut short: too small for an array of shape {list(shape)}")
    return shape, dtype


def _stack_shape(shape: Shape, dtype: np.dtype) -> Shape:
    if dtype != np.uint8 and dtype.kind != "f":
        raise InputError(f"it holds {dtype}: save pixels as uint8, or the victim's input as floats")
    if len(shape) == 3 and dtype == np.uint8:
        # No image is four pixels wide, so a short last axis is the channels of a single image.
        shape = (1, *shape) if shape[-1] <= 4 else (*shape, 1)
    axes = (4,) if dtype == np.uint8 else (2, 3, 4)
    if len(shape) not in axes or shape[0] < 0 or min(shape[1:]) < 1:
        raise InputError(
            f"it has shape {list(shape)}: expected uint8 [N, H, W, C], "
            "or floats with the axes of the victim's input"
        )
    if math.prod(sorted(shape[1:])[-2:]) > MAX_PIXELS:
        raise InputError(f"its images have more than the limit of {MAX_PIXELS:,} pixels")
    return shape
