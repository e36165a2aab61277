"""Compiled code on disk, in files named for all that the code depends on.

There is no index and no path or time in a name, so a folder can be copied, merged, shared between
unlike machines, or be read-only. Whoever can write to one can run code in those who read it.
"""

import hashlib
import os
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

FOLDER_VARIABLE = "NUMBA_CACHE_DIR"

_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folders() -> list[Path]:
    """All are read. The first that can be written takes what is new."""
    named = os.environ.get(FOLDER_VARIABLE)
    users = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    usual = [Path(__file__).parent / "__pycache__", users / "cleann"]
    # Without a home, "~" stays as it is, and would name a folder under the current one.
    return ([Path(named)] if named else []) + [path for path in usual if path.is_absolute()]


def entry(name: str, *depends_on: object) -> str:
    return f"{name}_{hashlib.sha256(repr(depends_on).encode()).hexdigest()[:32]}"


@cache
def digest(sources: Path) -> str:
    contents = b"".join(path.read_bytes() for path in sorted(sources.rglob("*.py")))
    return hashlib.sha256(contents).hexdigest()


def read(name: str) -> bytes | None:
    """A damaged file counts as none."""
    for folder in folders():
        with suppress(OSError):
            stored = (folder / f"{name}.kernel").read_bytes()
            code = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == _checksum(name, code):
                return code
    return None


def write(name: str, code: bytes) -> None:
    """Whole or not at all. With nowhere to write, the next process compiles again."""
    for folder in folders():
        draft = folder / f"{name}.{uuid.uuid4().hex}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_checksum(name, code) + code)
            draft.replace(folder / f"{name}.kernel")
            return
        except OSError:
            with suppress(OSError):
                draft.unlink()


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
