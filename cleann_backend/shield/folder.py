"""Writes a shield's folder so that a crash at any moment leaves the old shield or the new one."""

import hashlib
import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path

from cleann_backend.errors import InputError

MANIFEST = "shield.json"
OWN_FILE = re.compile(
    r"(weights|victim_front|victim_back|witness|hard_look)-[0-9a-f]{12}\.(safetensors|onnx)"
)


def check_destination(folder: Path) -> None:
    """A shield takes the place only of nothing, of an empty folder or of another shield."""
    if folder.exists() and not (folder / MANIFEST).is_file() and not _is_empty_folder(folder):
        raise InputError(f"{folder} exists and is not a shield, so it is left alone.")


def write_folder(folder: Path, files: Mapping[str, bytes], manifest: bytes) -> None:
    check_destination(folder)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        # The folder may be a mount point, and a rename cannot cross one.
        home = folder if folder.exists() else folder.parent
        with tempfile.TemporaryDirectory(prefix=".cleann-", dir=home) as scratch:
            staged = Path(scratch, "shield")
            staged.mkdir()
            for name, data in {**files, MANIFEST: manifest}.items():
                _write_through(staged / name, data)
            if home != folder:
                staged.rename(folder)
                return
            for name in (*files, MANIFEST):
                (staged / name).replace(folder / name)
        for path in folder.iterdir():
            if OWN_FILE.fullmatch(path.name) and path.name not in files:
                path.unlink()
    except OSError as error:
        raise InputError(f"Cannot write the shield {folder}: {error.strerror}.") from error


def read_file(path: Path, most_bytes: int) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is missing. Restore the shield, or fit it again.")
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path} is over the limit of {most_bytes >> 20:,} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def shield_sha256(folder: Path) -> str:
    """Of the manifest, which holds every other file's."""
    with (folder / MANIFEST).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_empty_folder(path: Path) -> bool:
    """Or holds nothing but what an interrupted write left."""
    return path.is_dir() and all(
        OWN_FILE.fullmatch(entry.name) or entry.name.startswith(".cleann-")
        for entry in path.iterdir()
    )


def _write_through(path: Path, data: bytes) -> None:
    with path.open("wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
