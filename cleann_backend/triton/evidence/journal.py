"""A folder with a line of JSON for every input answered, which many replicas write at once.

    journal-TIME-WRITER.jsonl

Each file has one writer, since appends from several machines can overwrite each other. It only
grows, by whole lines, and is never renamed, so a log shipper reads each line once.
"""

import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated

from msgspec import DecodeError, Meta, Struct, json

from cleann_backend.triton.evidence.private import FILE_MODE, FOLDER_MODE, make_private

FILES_WHEN_FULL, LARGEST_FILE = 16, 64 * 2**20
_OURS = re.compile(r"journal-\d+-[0-9a-f]+\.jsonl")
_BYTES_READ_AT_ONCE = 2**20

Number = Annotated[int, Meta(ge=0, lt=2**31)]


class Line(Struct, gc=False):
    """What became of one input. Keys that a later release adds are passed over."""

    time: Annotated[datetime, Meta(tz=True)]
    request_id: str
    row: Number | None
    """Its place in that request, which the quarantines of earlier releases did not note."""
    generation: str
    victim_label: Number
    shield_label: Number
    served_label: Number | None
    """The victim's while the shield only watches, and None if the request was rejected."""
    verdict: str
    reason: str
    score: float | None
    objection: float | None
    """How firmly the witness rejects the victim's class. None without a witness."""
    file: str | None
    """Its name in the quarantine, which may have evicted it since."""


class JournalFolder:
    """Files with other names are never touched."""

    def __init__(self, path: Path, most_bytes: int) -> None:
        self.path, self._most_bytes = path, most_bytes
        self.file_bytes = min(most_bytes // FILES_WHEN_FULL, LARGEST_FILE)
        """A file is ended once it has this many, so that little is removed at a time."""
        self._own: Path | None = None

    def make_private(self) -> None:
        make_private(self.path, _OURS)

    def append(self, lines: bytes) -> None:
        """All of them, or none."""
        own = self._file_with_room()
        with open(own, "ab", opener=partial(os.open, mode=FILE_MODE), buffering=0) as file:
            size, rest = file.tell(), memoryview(lines)
            try:
                while rest:
                    rest = rest[file.write(rest) :]
            except OSError:
                file.truncate(size)
                raise

    def trim(self) -> None:
        """Removes the files that were written longest ago, whichever replica's they are."""
        found = []
        for path in journal_files(self.path):
            with suppress(FileNotFoundError):  # Another replica has just removed it.
                found.append((path.stat(), path))
        excess = sum(facts.st_size for facts, _ in found) - self._most_bytes
        for facts, path in sorted(found, key=lambda each: each[0].st_mtime_ns):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= facts.st_size

    def _file_with_room(self) -> Path:
        with suppress(FileNotFoundError):
            if self._own and self._own.stat().st_size < self.file_bytes:
                return self._own
        self.path.mkdir(FOLDER_MODE, parents=True, exist_ok=True)
        self.trim()
        # Containers share process numbers, and may share a host's name.
        self._own = self.path / f"journal-{time.time_ns()}-{secrets.token_hex(4)}.jsonl"
        return self._own


def journal_files(folder: Path) -> list[Path]:
    """In the order in which they were begun."""
    return sorted(path for path in folder.iterdir() if _OURS.fullmatch(path.name))


class JournalReader:
    def __init__(self) -> None:
        self._decoder = json.Decoder(Line)
        self.damaged = 0
        """Lines that could not be read."""

    def read(self, path: Path) -> Iterator[list[Line]]:
        """Some thousands of lines at a time, and none from a file that has just been removed."""
        with suppress(FileNotFoundError), path.open("rb") as file:
            while text := file.read(_BYTES_READ_AT_ONCE):
                text += file.readline(_BYTES_READ_AT_ONCE)
                # A last line with no end is still being written.
                yield self._decoded(text[: text.rfind(b"\n") + 1])

    def _decoded(self, text: bytes) -> list[Line]:
        with suppress(DecodeError, UnicodeError, RecursionError):
            return self._decoder.decode_lines(text)
        sound = []
        for line in text.splitlines():
            try:
                sound.append(self._decoder.decode(line))
            except (DecodeError, UnicodeError, RecursionError):
                self.damaged += 1
        return sound
