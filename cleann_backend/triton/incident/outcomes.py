"""The second reading of the records, which sorts an attack's inputs by what they were served."""

import os
from array import array
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import IO

import numpy as np
from msgspec import json

from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.arrays import Array
from cleann_backend.triton.evidence.journal import Line
from cleann_backend.triton.incident.bursts import Burst
from cleann_backend.triton.incident.survey import is_contradicted

_AT_ONCE = 4096
_ENCODER, _DECODER = json.Encoder(), json.Decoder(list[Line])
_LENGTH_BITS = 21
"""Enough for the longest line that is read."""


class Requests:
    """Inputs with one outcome. There may be millions, so their lines wait in a temporary file."""

    def __init__(self, spool: IO[bytes], most_doubtful_first: bool = False) -> None:
        self._spool, self._by_doubt = spool, most_doubtful_first
        self._places, self._times, self._doubts = array("q"), array("d"), array("f")

    def __len__(self) -> int:
        return len(self._places)

    @property
    def times(self) -> Array:
        return np.asarray(self._times)

    def add(self, lines: Sequence[Line]) -> None:
        texts = list(map(_ENCODER.encode, lines))
        lengths = np.array(list(map(len, texts)), np.int64)
        starts = self._spool.tell() + lengths.cumsum() - lengths
        self._spool.write(b"".join(texts))
        self._places.frombytes((starts << _LENGTH_BITS | lengths).tobytes())
        self._times.extend([line.time.timestamp() for line in lines])
        if self._by_doubt:
            self._doubts.extend(map(_doubt, lines))

    def texts(self, most: int | None = None) -> Iterator[bytes]:
        """In order, as runs of JSON objects with commas between them."""
        self._spool.flush()
        keys = -np.asarray(self._doubts) if self._by_doubt else self.times
        order, spool = keys.argsort(kind="stable")[:most], self._spool.fileno()
        for start in range(0, len(order), _AT_ONCE):
            starts, lengths = divmod(
                np.asarray(self._places)[order[start : start + _AT_ONCE]], 1 << _LENGTH_BITS
            )
            places = zip(lengths.tolist(), starts.tolist(), strict=True)
            yield b",".join([os.pread(spool, length, at) for length, at in places])

    def lines(self, most: int | None = None) -> Iterator[Line]:
        for text in self.texts(most):
            yield from _DECODER.decode(b"[%b]" % text)


class Outcomes:
    def __init__(self, burst: Burst, spool: IO[bytes]) -> None:
        self.target = burst.target
        self._window = [datetime.fromtimestamp(end, UTC) for end in burst.window]
        self.served = Requests(spool)
        """Flagged, and given the attacker's class all the same."""
        self.stopped = Requests(spool)
        """The victim gave that class, and the client got another or an error."""
        self.suspected = Requests(spool, most_doubtful_first=True)
        """Given that class with no alarm. Honest inputs of that class are among them."""

    def add(self, lines: Sequence[Line]) -> None:
        (start, end), target = self._window, self.target
        if target != ANY_CLASS:
            lines = [e for e in lines if e.victim_label == target or e.served_label == target]
        if not (lines := [line for line in lines if start <= line.time <= end]):
            return
        flagged = [line for line in lines if line.reason]
        passed = [line for line in lines if not line.reason and line.served_label is not None]
        if self.target == ANY_CLASS:  # The attacker's class is whichever the victim gave.
            flagged = list(filter(is_contradicted, flagged))
            passed = [line for line in passed if line.objection]
        self.served.add([line for line in flagged if self._was_served(line)])
        self.stopped.add([line for line in flagged if not self._was_served(line)])
        self.suspected.add(passed)

    def _was_served(self, line: Line) -> bool:
        return line.served_label == (line.victim_label if self.target == ANY_CLASS else self.target)


def _doubt(line: Line) -> float:
    """Any objection of the witness outranks a score, which is at most 1 without an alarm."""
    return 1 + line.objection if line.objection else line.score or 0
