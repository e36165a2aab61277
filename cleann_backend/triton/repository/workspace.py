"""Where an export builds, and the lock that makes exports take turns."""

import fcntl
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cleann_backend.errors import InputError

WORKSPACE = ".cleann-export"


def check_name(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", name, re.ASCII):
        raise InputError(
            f"{name!r} cannot name a model: give --name up to 100 letters, digits, "
            "dots, dashes and underscores, the first a letter or digit."
        )


@contextmanager
def workspace(repository: Path, name: str) -> Iterator[Path]:
    """An empty folder from which a rename reaches the repository.

    Triton takes every folder in a repository for a model, hidden or not, and does not start if
    one is broken. So what a killed export leaves must lie elsewhere, if there is an elsewhere.
    The caller holds the repository `locked`.
    """
    beside = repository.parent / f".{repository.name}{WORKSPACE}"
    within_model, within = repository / name / WORKSPACE, repository / WORKSPACE
    for left_over in (beside, within_model, within):
        shutil.rmtree(left_over, ignore_errors=True)
    folder = next((f for f in (beside, within_model) if _reaches(f, repository)), within)
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def locked(repository: Path) -> Iterator[None]:
    descriptor = os.open(repository, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _reaches(folder: Path, repository: Path) -> bool:
    """Try it, since a bind mount refuses a rename though it is on the same device."""
    with suppress(OSError):
        folder.mkdir()
        (folder / "trial").touch()
        (folder / "trial").rename(repository / f"{WORKSPACE}-trial").unlink()
        return True
    shutil.rmtree(folder, ignore_errors=True)
    return False
