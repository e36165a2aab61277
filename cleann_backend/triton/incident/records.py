"""A shield's journal and quarantine, read as one stream of lines."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.evidence.folder import Answer, EvidenceFolder, Prefix
from cleann_backend.triton.evidence.journal import JournalReader, Line, journal_files


@dataclass(frozen=True)
class Page:
    """Some thousands of lines, in no order."""

    lines: list[Line]
    journalled: bool
    """Or else they are the quarantine's, and say nothing of the traffic around them."""

    @cached_property
    def times(self) -> Array:
        return np.array([line.time.timestamp() for line in self.lines])


class Records:
    """From every folder that any of the `deployments` named."""

    def __init__(self, deployments: Sequence[Deployment], since: datetime | None) -> None:
        self._since = since
        folders = {each for deployment in deployments for each in deployment.evidence.items()}
        present = sorted((key, path) for key, path in folders if path.exists())
        self.absent = sorted({key for key, _ in folders} - {key for key, _ in present})
        """The kinds of record whose folders are not on this machine."""
        self._files = [f for key, path in present if key == "journal" for f in journal_files(path)]
        self.unlabelled = 0
        """The quarantine's files that have no record beside them, as from the first releases."""
        self.flagged = self._kept([p for key, p in present if key == "quarantine"], "flagged")
        self.sampled = self._kept([p for key, p in present if key == "sample"], "sampled")
        """The answer to each input whose image is still there, by that image's file."""
        self.damaged = 0
        self._spans: dict[Path, tuple[float, float]] = {}

    def pages(self, windows: Sequence[tuple[float, float]] | None = None) -> Iterator[Page]:
        """Each input once. A second reading skips the files that lie outside its `windows`."""
        reader, unjournalled = JournalReader(), {file.name: file for file in self.flagged}
        for path in filter(lambda path: self._is_wanted(path, windows), self._files):
            for lines in reader.read(path):
                for name in filter(None, [line.file for line in lines]):
                    unjournalled.pop(name, None)
                if (page := Page(self._recent(lines), journalled=True)).lines:
                    if windows is None:
                        self._note_span(path, page.times)
                    yield page
        self.damaged = max(self.damaged, reader.damaged)
        rest = [_as_line(self.flagged[file], name) for name, file in unjournalled.items()]
        if rest := self._recent(rest):
            yield Page(rest, journalled=False)

    def _note_span(self, path: Path, times: Array) -> None:
        first, last = self._spans.get(path, (np.inf, -np.inf))
        self._spans[path] = min(first, times.min()), max(last, times.max())

    def _is_wanted(self, path: Path, windows: Sequence[tuple[float, float]] | None) -> bool:
        first, last = self._spans.get(path, (np.inf, -np.inf))
        return windows is None or any(first <= end and start <= last for start, end in windows)

    def _recent(self, lines: list[Line]) -> list[Line]:
        since = self._since
        return [line for line in lines if line.time >= since] if since else lines

    def _kept(self, folders: Sequence[Path], prefix: Prefix) -> dict[Path, Answer]:
        answers = {}
        for folder in folders:
            for entry in EvidenceFolder(folder, prefix).entries():
                record = folder / f"{entry.name}.json"
                if entry.answer:
                    answers[record.with_suffix(".npy")] = entry.answer
                elif not os.access(record, os.R_OK) and record.exists():
                    raise InputError(
                        f"Cannot read {record}: run as the server's account, or one in its group."
                    )
                elif not self._since or entry.nanoseconds >= self._since.timestamp() * 1e9:
                    self.unlabelled += prefix == "flagged"
        return answers


def _as_line(answer: Answer, file: str) -> Line:
    return Line(**answer.model_dump(exclude={"sha256"}), file=file)
