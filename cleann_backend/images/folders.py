"""Find the images in a folder, among whatever else people and their systems leave there."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeAlias

from cleann_backend.images import stacks
from cleann_backend.images.decode import opens_as_image

Skip: TypeAlias = Callable[[str, str], None]
"""Is told the name of whatever cannot be read, and why."""

# Pictures that cannot be decoded are listed too, so that they are named and not passed over.
_PICTURES = r"jpe?g|jpe|jfif|png|webp|bmp|tiff?|p[bgpn]m|gif|hei[cf]|avif|jp2|jxl"
_WANTED = re.compile(rf"\.({_PICTURES})", re.IGNORECASE)
_SYSTEM_FOLDERS = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}


def find_files(folder: Path, skip: Skip, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Image and array files at any depth, in the order that a person would sort them."""
    real = folder.resolve()
    if real in above:  # A link that leads back up.
        return
    try:
        children = [(path, path.is_dir()) for path in folder.iterdir() if not _is_stray(path)]
    except OSError as error:
        skip(str(folder), str(error.strerror))
        return
    for path, is_folder in sorted(children, key=lambda child: _natural_order(child[0].name)):
        if is_folder:
            yield from find_files(path, skip, above | {real})
        elif _is_wanted(path):
            yield path


def _is_stray(path: Path) -> bool:
    return path.name.startswith(".") or path.name.lower() in _SYSTEM_FOLDERS


def _is_wanted(path: Path) -> bool:
    if _WANTED.fullmatch(path.suffix) or path.suffix.lower() in stacks.SUFFIXES:
        return True
    return path.is_file() and opens_as_image(path)


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(24), name), name
