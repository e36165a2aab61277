"""True classes for evaluation, from a .npz file's `labels` or the names of subfolders."""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import stacks
from cleann_backend.images.files import Entry
from cleann_backend.images.spellings import Spellings
from cleann_backend.limits import MAX_NAMES_BYTES
from cleann_backend.user_files import read_text


def read_class_names(path: Path, classes: int) -> list[str]:
    """One name a line, from class 0. A name may repeat, as two of ImageNet's do."""
    lines = read_text(path, MAX_NAMES_BYTES).splitlines()
    names = [line.strip() for line in lines if line.strip()]
    if len(names) != classes:
        raise InputError(f"{path} has {len(names)} names, but the victim has {classes} classes")
    return names


def class_numbers(
    entries: Sequence[Entry],
    classes: int,
    names: Sequence[str] | None = None,
    beside: Sequence[Entry] = (),
) -> Array | None:
    """Each image's class, or None if no image has one. Images `beside` are labelled alike."""
    written = _written(entries)
    if all(label is None for label in written):
        return None
    texts = {label for label in (*written, *_written(beside)) if isinstance(label, str)}
    meanings = _meanings(texts, names or ())
    numbers = []
    for entry, label in zip(entries, written, strict=True):
        if label is None:
            raise InputError(f"{entry.name} has no label, though other images have one")
        meant = meanings[label] if isinstance(label, str) else [label]
        if len(meant) != 1 or not 0 <= meant[0] < classes:
            raise InputError(
                f"{entry.name} has label {label!r}, {_fault(label, meant, classes, names)}"
            )
        numbers.append(meant[0])
    return np.array(numbers)


def _meanings(texts: Collection[str], names: Sequence[str]) -> dict[str, list[int]]:
    """The classes that each text may mean.

    A class may be called `30`. Among numbers alone, that counts only if all of them are names.
    """
    spellings = Spellings(names)
    named = {text: sorted(spellings.classes(text)) for text in texts}
    numbered = {text: [int(text)] for text in texts if _is_number(text)}
    if len(numbered) == len(texts) and not all(named.values()):
        return numbered
    return {text: named[text] or numbered.get(text, []) for text in texts}


def _fault(label: int | str, meant: list[int], classes: int, names: Sequence[str] | None) -> str:
    if len(meant) > 1:
        return f"which classes {meant[0]} and {meant[1]} share: use its class's number"
    if meant:
        return f"which is not one of the victim's {classes} classes, numbered from 0"
    remedy = "the subfolders by class number, or give the classes in their order with --classes"
    if not names:
        return f"but the victim does not name its classes: name {remedy}"
    (nearest,) = get_close_matches(str(label), names, n=1, cutoff=0)
    return f"which is no class's name (the nearest is {nearest!r}): rename it, name {remedy}"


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


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 20
