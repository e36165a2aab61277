"""Write the journal, away from the requests."""

import logging
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from itertools import chain, compress, repeat
from typing import NamedTuple

import numpy as np
from msgspec import json

from cleann_backend.arrays import Array
from cleann_backend.stages import Verdict
from cleann_backend.triton.deployment import Journal
from cleann_backend.triton.evidence.journal import JournalFolder, Line

MOST_WAITING = 50_000
"""Inputs. Those that come while a slow disk holds this many back are dropped."""
DECIMALS = 4
_LINES_AT_ONCE = 512
"""The encoder keeps the interpreter from the requests for this many."""
_USUAL_LINE_BYTES = 256
_VERDICTS = np.array([verdict.name for verdict in Verdict], object)

Files = Mapping[int, str | None]
"""Each flagged input's name in the quarantine. One that it lacks is a health check's."""

_log = logging.getLogger(__name__)


class Answers(NamedTuple):
    """Those that were decided together. Each array has a value for each input."""

    time: datetime
    request_ids: Array
    rows: Array
    victim_labels: Array
    shield_labels: Array
    served_labels: Array
    """Each is None if their request was rejected."""
    verdicts: Array
    reasons: Array
    scores: Array
    objections: Array
    """NaN without a witness."""


class JournalWriter:
    """`add` only queues, and `flush` runs in another thread, so the disk never holds a request."""

    def __init__(self, settings: Journal, generation: str) -> None:
        self._folder = JournalFolder(settings.folder, int(settings.max_megabytes * 2**20))
        self._generation, self._encoder = generation, json.Encoder()
        self._step = min(self._folder.file_bytes // _USUAL_LINE_BYTES + 1, _LINES_AT_ONCE)
        self._lock = threading.Lock()
        self._waiting: list[tuple[Answers, Files]] = []
        self._unwritten = 0
        self.dropped = 0
        """Inputs that got no line, for want of room in the queue or on the disk."""
        self._failing = False
        with suppress(OSError):  # The first write makes the folder, or says why it cannot.
            self._folder.make_private()

    def add(self, answers: Answers, files: Files) -> None:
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
        lines, written = self._lines(*zip(*waiting, strict=True)), 0
        try:
            while some := lines[written : written + self._step]:
                self._folder.append(self._encoder.encode_lines(some))
                written += len(some)
            self._folder.trim()
            self._failing = False
        except OSError as error:
            if not self._failing:
                _log.warning("The journal is not being kept in %s: %s", self._folder.path, error)
            self._failing = True
        with self._lock:
            self._unwritten -= taken
            self.dropped += len(lines) - written

    def _lines(self, batches: Sequence[Answers], files: Sequence[Files]) -> list[Line]:
        """A column at a time, since most batches may hold one input."""
        times, *columns = zip(*batches, strict=True)
        ids, rows, victims, labels, served, verdicts, reasons, scores, objections = map(
            np.concatenate, columns
        )
        counts = np.array([len(each.rows) for each in batches])
        lines = list(
            map(
                Line,
                chain.from_iterable(map(repeat, times, counts.tolist())),
                ids.tolist(),
                rows.tolist(),
                repeat(self._generation),
                victims.tolist(),
                labels.tolist(),
                served.tolist(),
                _VERDICTS[verdicts].tolist(),
                repeat(""),
                scores.astype(np.float64).round(DECIMALS).tolist(),
                objections.astype(np.float64).round(DECIMALS).tolist(),
                repeat(None),
            )
        )
        meant = verdicts == Verdict.CLEAN
        for start, flagged in compress(zip(counts.cumsum() - counts, files, strict=True), files):
            for at, file in flagged.items():
                line, meant[start + at] = lines[start + at], True
                line.reason, line.file = reasons[start + at].decode(), file
        return list(compress(lines, meant.tolist()))
