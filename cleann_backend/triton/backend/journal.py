"""Write the journal, away from the requests."""

import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import repeat
from typing import NamedTuple

from msgspec import json

from cleann_backend.arrays import Array
from cleann_backend.stages import Verdict
from cleann_backend.triton.deployment import Journal
from cleann_backend.triton.evidence.journal import JournalFolder, Line

MOST_WAITING = 50_000
"""Inputs. Those that come while a slow disk holds this many back are dropped."""
DECIMALS = 4
_LINES_AT_ONCE = 256
"""The encoder keeps the interpreter from the requests for this many."""
_VERDICTS = {verdict.value: verdict.name for verdict in Verdict}

_log = logging.getLogger(__name__)


class Answers(NamedTuple):
    """Those that were decided together. Each array has a value for each input."""

    time: datetime
    request_ids: Array
    rows: Array
    victim_labels: Array
    shield_labels: Array
    served_labels: Array | None
    """None if their request was rejected."""
    verdicts: Array
    reasons: Array
    scores: Array
    objections: Array | None


class JournalWriter:
    """`add` only queues, and `flush` runs in another thread, so the disk never holds a request."""

    def __init__(self, settings: Journal, generation: str) -> None:
        self._folder = JournalFolder(settings.folder, int(settings.max_megabytes * 2**20))
        self._generation, self._encoder = generation, json.Encoder()
        self._lock = threading.Lock()
        self._waiting: list[tuple[Answers, Mapping[int, str | None]]] = []
        self._unwritten = 0
        self.dropped = 0
        """Inputs that got no line, for want of room in the queue or on the disk."""
        self._failing = False
        with suppress(OSError):  # The first write makes the folder, or says why it cannot.
            self._folder.make_private()

    def add(self, answers: Answers, files: Mapping[int, str | None]) -> None:
        """`files` has each flagged input's name in the quarantine, and lacks a health check's."""
        with self._lock:
            if self._unwritten >= MOST_WAITING:
                self.dropped += len(answers.rows)
            else:
                self._waiting.append((answers, files))
                self._unwritten += len(answers.rows)

    def flush(self) -> None:
        with self._lock:
            waiting, self._waiting, taken = self._waiting, [], self._unwritten
        if not waiting:
            return
        lines, written = [line for each in waiting for line in self._lines(*each)], 0
        try:
            for count, text in self._encoded(lines):
                self._folder.append(text)
                written += count
            self._folder.trim()
            self._failing = False
        except OSError as error:
            if not self._failing:
                _log.warning("The journal is not being kept in %s: %s", self._folder.path, error)
            self._failing = True
        with self._lock:
            self._unwritten -= taken
            self.dropped += len(lines) - written

    def _lines(self, answers: Answers, files: Mapping[int, str | None]) -> Iterator[Line]:
        served, objections = answers.served_labels, answers.objections
        lines = map(
            Line,
            repeat(answers.time),
            answers.request_ids.tolist(),
            answers.rows.tolist(),
            repeat(self._generation),
            answers.victim_labels.tolist(),
            answers.shield_labels.tolist(),
            repeat(None) if served is None else served.tolist(),
            map(_VERDICTS.__getitem__, answers.verdicts.tolist()),
            map(bytes.decode, answers.reasons.tolist()),
            _rounded(answers.scores),
            repeat(None) if objections is None else _rounded(objections),
            map(files.get, range(len(answers.rows))),
        )
        return (line for at, line in enumerate(lines) if not line.reason or at in files)

    def _encoded(self, lines: Sequence[Line]) -> Iterator[tuple[int, bytes]]:
        for start in range(0, len(lines), _LINES_AT_ONCE):
            some = lines[start : start + _LINES_AT_ONCE]
            yield len(some), self._encoder.encode_lines(some)


def _rounded(values: Array) -> Iterator[float]:
    return map(round, values.tolist(), repeat(DECIMALS))
