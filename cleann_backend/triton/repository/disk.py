"""Change a repository by renames alone, so that a server never reads half of anything."""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cleann_backend.errors import InputError


def local_path(path: str | Path) -> Path:
    """A `Path` makes s3://bucket into s3:/bucket, which would pass for a folder."""
    if scheme := re.match(r"([a-z][a-z0-9+]*):/", os.fspath(path), re.IGNORECASE):
        raise InputError(
            f"{scheme[1]}:// names a bucket, and cleann works on local folders alone: give it a "
            "local copy, and upload what it writes, each model's config.pbtxt last."
        )
    return Path(path)


def copy_tree(
    source: Path,
    target: Path,
    copy: Callable[[str, str], object] = shutil.copy2,
    without: str = "",
) -> None:
    """`shutil.copytree` goes on after an error, and then raises a list of them all."""
    try:
        shutil.copytree(source, target, copy_function=copy, ignore=shutil.ignore_patterns(without))
    except shutil.Error as errors:
        file, _, reason = errors.args[0][0]
        raise OSError(f"{reason}, while copying {file}") from errors


def link_or_copy(source: str | Path, target: str | Path) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def digest(root: Path) -> bytes:
    """Of a file, or of the names and contents of all the files below a folder."""
    whole = hashlib.sha256()
    for path in files_below(root):
        with path.open("rb") as file:
            whole.update(bytes(path.relative_to(root)))
            whole.update(hashlib.file_digest(file, "sha256").digest())
    return whole.digest()


def files_below(root: Path) -> list[Path]:
    return sorted(filter(Path.is_file, [root, *root.rglob("*")]))


def sync(folder: Path) -> None:
    """After a power cut, no rename may have reached the disk ahead of the bytes that it names."""
    for path in files_below(folder):
        with path.open("rb") as file:
            os.fsync(file.fileno())


@dataclass(frozen=True)
class Mover:
    """Between a scratch folder and the repository. Paths are relative to both."""

    scratch: Path
    repository: Path

    def place(self, path: Path) -> None:
        """What is there already, and the same, is left alone: Triton would reload it."""
        new, target = self.scratch / path, self.repository / path
        if target.exists() and digest(target) == digest(new):
            return
        if target.is_dir():
            self.discard(path)
        target.parent.mkdir(parents=True, exist_ok=True)
        new.replace(target)

    def discard(self, path: Path) -> None:
        if (self.repository / path).exists():
            (self.repository / path).rename(self.scratch / uuid.uuid4().hex)
