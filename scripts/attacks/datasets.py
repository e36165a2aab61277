"""Labelled images in memory, from a .npz file or from class folders."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess
from cleann_backend.images.files import ImageFiles
from cleann_backend.images.geometry import conform
from cleann_backend.images.labels import class_numbers

MAX_CLASSES = 100_000


@dataclass(frozen=True)
class Labelled:
    """uint8 [N, H, W, C] pixels, and their classes."""

    images: Array
    labels: Array

    def __getitem__(self, rows: Array | slice) -> "Labelled":
        return Labelled(self.images[rows], self.labels[rows])


def read_pixels(path: Path) -> Array:
    return _stack(ImageFiles.find([path], _refuse), None)


def read_labelled(path: Path) -> Labelled:
    return _labelled(ImageFiles.find([path], _refuse), None, None)


def read_dataset(train: Path, test: Path, side: int) -> tuple[Labelled, Labelled]:
    """Both halves as squares of `side` pixels, with named classes numbered alike."""
    first, second = (ImageFiles.find([path], _refuse) for path in (train, test))
    folders = sorted({entry.subfolder for entry in first.entries if entry.subfolder})
    names = None if all(map(str.isdecimal, folders)) else folders
    shape = (1 if first[0].shape[-1] < 3 else 3, side, side)
    return _labelled(first, shape, names), _labelled(second, shape, names)


def _labelled(
    files: ImageFiles, shape: tuple[int, int, int] | None, names: list[str] | None
) -> Labelled:
    labels = class_numbers(files.entries, MAX_CLASSES if names is None else len(names), names)
    if labels is None:
        raise InputError(
            f"{files.entries[0].path} has no label: use a .npz with `labels`, or class folders"
        )
    return Labelled(_stack(files, shape), labels)


def _stack(files: ImageFiles, shape: tuple[int, int, int] | None) -> Array:
    images = []
    for entry, image in zip(files.entries, files, strict=True):
        if image.dtype != np.uint8:
            raise InputError(f"{entry.path} holds {image.dtype}: the benchmark needs uint8 pixels")
        images.append(image if shape is None else conform(image, Preprocess(), shape))
    return np.stack(images)


def _refuse(name: str, reason: str) -> NoReturn:
    """A skipped image would change the figures unseen."""
    raise InputError(f"{name}: {reason}")
