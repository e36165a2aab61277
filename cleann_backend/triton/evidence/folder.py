"""A folder of kept inputs, which any number of processes write and read at once.

    flagged-TIME-PROCESS-REASON.npy     the input, as a batch of one in the victim's own form
    flagged-TIME-PROCESS-REASON.json    its `Answer`

A traffic sample's are called `sampled-TIME-PROCESS`. Earlier releases wrote no answer, and put
several inputs in one file.
"""

import io
import re
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AwareDatetime, ConfigDict, Field, ValidationError

from cleann_backend.arrays import Array, Record
from cleann_backend.triton.evidence.private import FILE_MODE, FOLDER_MODE, make_private

Prefix = Literal["flagged", "sampled"]

_HEADER_BYTES = 128
_ABANDONED_SECONDS = 600


class Answer(Record):
    """What became of one input."""

    model_config = ConfigDict(extra="ignore")  # Replicas of a later release may share the folder.

    time: AwareDatetime
    request_id: str
    generation: str
    victim_label: int
    shield_label: int
    served_label: int | None
    """The victim's while the shield only watches, and None if its request was rejected."""
    verdict: str
    reason: str
    sha256: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
    """Of the input's values."""
    row: int | None = None
    score: float | None = None
    objection: float | None = None
    """As in the journal. Earlier releases kept none of these three."""

    @property
    def digest(self) -> int:
        """What a lesson knows the input by, if it came in the fitted size and type."""
        return int.from_bytes(bytes.fromhex(self.sha256[:16]), signed=True)


@dataclass(frozen=True)
class Entry:
    name: str
    nanoseconds: int
    reason: str
    size: int
    """Of both files, in bytes."""
    answer: Answer | None

    @classmethod
    def new(cls, name: str, nanoseconds: int, image: Array, answer: Answer) -> Self:
        size = _HEADER_BYTES + image.nbytes + len(_text(answer))
        return cls(name, nanoseconds, answer.reason, size, answer)


class EvidenceFolder:
    """Files with other names are never touched."""

    def __init__(self, path: Path, prefix: Prefix) -> None:
        self.path = path
        self._ours = re.compile(rf"\.?({prefix}-(\d+)-\d+(?:-(\w+))?)\.(?:npy|json|part)")
        self._known: dict[str, Entry] = {}

    def create(self) -> None:
        self.path.mkdir(FOLDER_MODE, parents=True, exist_ok=True)

    def make_private(self) -> None:
        make_private(self.path, self._ours)

    def entries(self) -> list[Entry]:
        """Reads only those that are new."""
        known, self._known = self._known, {}
        for file in self._files():
            if file[0] == f"{file[1]}.npy":
                with suppress(FileNotFoundError):  # Another process has just evicted it.
                    self._known[file[1]] = known.get(file[1]) or self._read(file)
        return list(self._known.values())

    def sweep(self) -> None:
        """Clears what a killed writer left."""
        files = self._files()
        whole = {file[1] for file in files if file[0] == f"{file[1]}.npy"}
        for file in files:
            if file[1] not in whole:
                _clear_if_abandoned(self.path / file[0])

    def write(self, entry: Entry, image: Array) -> None:
        """The image comes last and by a rename, so whoever sees it finds the entry whole."""
        content = io.BytesIO()
        np.save(content, image[None], allow_pickle=False)
        partial = self.path / f".{entry.name}.part"
        try:
            if entry.answer:
                _write_privately(self.path / f"{entry.name}.json", _text(entry.answer))
            _write_privately(partial, content.getvalue())
            partial.rename(self.path / f"{entry.name}.npy")
        except OSError:
            partial.unlink(missing_ok=True)
            self.remove(entry)
            raise
        self._known[entry.name] = entry

    def remove(self, entry: Entry) -> None:
        for suffix in ("npy", "json"):
            (self.path / f"{entry.name}.{suffix}").unlink(missing_ok=True)

    def _files(self) -> list[re.Match[str]]:
        return [file for path in self.path.iterdir() if (file := self._ours.fullmatch(path.name))]

    def _read(self, file: re.Match[str]) -> Entry:
        name, nanoseconds, reason = file.groups("")
        images = self.path / file[0]
        answer = read_answer(images)
        size = images.stat().st_size + (len(_text(answer)) if answer else 0)
        return Entry(name, int(nanoseconds), reason, size, answer)


def read_answer(images: Path) -> Answer | None:
    """The one beside a file of images, if there is one and it is sound."""
    try:
        return Answer.model_validate_json(images.with_suffix(".json").read_bytes())
    except (OSError, ValidationError):
        return None


def _text(answer: Answer) -> bytes:
    return f"{answer.model_dump_json(exclude_unset=True)}\n".encode()


def _write_privately(path: Path, content: bytes) -> None:
    path.touch(FILE_MODE)
    path.write_bytes(content)


def _clear_if_abandoned(path: Path) -> None:
    with suppress(OSError):
        if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
            path.unlink()
