"""Find the generations of a shield in a repository, and tell whether a server has any loaded."""

import fcntl
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cleann_backend.triton.contract.stored import MANIFEST, VERSION


@contextmanager
def hold(payload: Path) -> Iterator[None]:
    """Mark a generation as loaded. This writes nothing, and ends with the process."""
    with (payload / MANIFEST).open("rb") as manifest:
        with suppress(OSError):  # Where files cannot be locked, `is_held` assumes the worst.
            fcntl.flock(manifest, fcntl.LOCK_SH)
        yield


def is_held(payload: Path) -> bool:
    try:
        with (payload / MANIFEST).open("r+b") as manifest:
            fcntl.flock(manifest, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return True
    return False


def payloads(repository: Path, name: str) -> list[Path]:
    """Each MODEL/1/GENERATION folder of the shield called `name`."""
    manifests = repository.glob(f"{name}*/{VERSION}/*/{MANIFEST}")
    return sorted(manifest.parent for manifest in manifests if _owner(manifest) == name)


def _owner(manifest: Path) -> str | None:
    try:
        return json.loads(manifest.read_bytes())["name"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
