"""Single files that a command writes: checked before the work, and never left half written."""

import os
import tempfile
from pathlib import Path

from cleann_backend.errors import InputError


def check_output(path: Path, suffix: str) -> None:
    """Insisting on the suffix keeps a misplaced argument from overwriting an input."""
    if path.suffix.lower() != suffix or path.is_dir():
        raise InputError(f"cannot write {path}: give the name of a file that ends in {suffix}")
    check_writable(path.parent)


def check_writable(folder: Path) -> None:
    """The folder can be written in, or made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise InputError(f"cannot write in {nearest}: it is not a folder that you may change")


def write_output(path: Path, data: bytes) -> None:
    """For the owner and group alone: reports and pictures show the images that clients sent."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".cleann-", dir=path.parent) as scratch:
            staged = Path(scratch, path.name)
            staged.touch(0o660)
            staged.write_bytes(data)
            staged.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
