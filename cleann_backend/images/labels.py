"""True classes for evaluation, from a .npz file's `labels` or the names of subfolders."""

import json
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import stacks
from cleann_backend.images.files import Entry
from cleann_backend.limits import MAX_NAMES_BYTES


def read_class_names(path: Path, classes: int) -> list[str]:
    """One name a line, from class 0. A name may repeat, as two of ImageNet's do."""
    with path.open("rb") as file:
        data = file.read(MAX_NAMES_BYTES + 1)
    if len(data) > MAX_NAMES_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_NAMES_BYTES:,} bytes")
    try:
        lines = data.decode(json.detect_encoding(data)).splitlines()
    except UnicodeDecodeError:
        raise InputError(f"{path} is in an unknown encoding: save it as UTF-8") from None
    names = [line.strip() for line in lines if line.strip()]
    if len(names) != classes:
        raise InputError(f"{path} has {len(names)} names, but the victim has {classes} classes")
    return names


def class_names(
    entries: Sequence[Entry], classes: int, stored: Sequence[str] = ()
) -> list[str] | None:
    """Named classes, sorted as training libraries number them. None if they are numbers.

    The victim's `stored` names come first, if they tell all of these apart.
    """
    written = {label for label in _written(entries) if isinstance(label, str)}
    uses = Counter(map(_composed, stored))
    if written and all(uses[_composed(label)] == 1 for label in written):
        return list(stored)
    if all(map(_is_number, written)):
        return None
    if len(written) != classes:
        raise InputError(
            f"the images have {len(written)} named classes, such as {min(written)!r}, and the "
            f"victim has {classes}: name the subfolders by class number, or give --classes"
        )
    return sorted(written)


def class_numbers(
    entries: Sequence[Entry], classes: int, names: Sequence[str] | None = None
) -> Array | None:
    """Each image's class, or None if no image has one."""
    written = _written(entries)
    if all(label is None for label in written):
        return None
    known = {_composed(name): number for number, name in enumerate(names or [])}
    uses = Counter(map(_composed, names or []))
    numbers = []
    for entry, label in zip(entries, written, strict=True):
        if label is None:
            raise InputError(f"{entry.name} has no label, though other images have one")
        if isinstance(label, str) and uses[_composed(label)] > 1:
            raise InputError(
                f"{entry.name} has label {label!r}, which several classes share: use its number"
            )
        number = _number(label, known)
        if not 0 <= number < classes:
            raise InputError(
                f"{entry.name} has label {label!r}, which is not one of the victim's "
                f"{classes} classes, numbered from 0"
            )
        numbers.append(number)
    return np.array(numbers)


def _written(entries: Sequence[Entry]) -> list[int | str | None]:
    stored = {entry.path: _stored(entry.path) for entry in entries if entry.row == 0}
    return [
        labels[entry.row or 0] if (labels := stored.get(entry.path)) else entry.subfolder
        for entry in entries
    ]


def _stored(path: Path) -> list[int] | list[str] | None:
    try:
        return stacks.read_labels(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _number(label: int | str, known: dict[str, int]) -> int:
    if isinstance(label, int):
        return label
    return known.get(_composed(label), int(label) if _is_number(label) else -1)


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 20


def _composed(name: str) -> str:
    """macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", name)
