"""Bound the requests inside an ensemble, and refuse the rest at once.

Triton cannot do it for us. It may hang or crash when a step that runs beside another is refused,
or fails, before both have started. So each request goes first to the aggregator alone, and the
stages wait for the ticket that it gives.
"""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from time import monotonic_ns
from typing import Self

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.triton.backend.memory import Room
from cleann_backend.triton.contract.stored import QUEUE_FULL

_TRICKLE_NANOSECONDS = 10**9
"""Requests that fail or are cancelled never return. One is let in this often, to find that out."""


class QueueFullError(CleannError):
    """The shield has as many requests as it may hold."""

    @classmethod
    def holding(cls, count: int) -> Self:
        return cls(f"{QUEUE_FULL}: {count} requests are waiting. Try again.")


class Door:
    """A ticket is the time of entry. Queues keep their order, so one back means all before it."""

    def __init__(self, room: Room, returned: Array) -> None:
        self._room, self._returned = room, returned
        self._inside: deque[tuple[int, int]] = deque()
        self._bytes = 0
        self.refused = 0

    def enter(self, rows: int, size: int = 0) -> Array:
        now, inside, returned = monotonic_ns(), self._inside, int(self._returned[0])
        while inside and inside[0][0] <= returned:
            self._bytes -= inside.popleft()[1]
        full = not self._room.takes(size, len(inside), self._bytes)
        if full and now - inside[-1][0] < _TRICKLE_NANOSECONDS:
            self.refused += 1
            raise QueueFullError.holding(len(inside))
        inside.append((now, size))
        self._bytes += size
        return np.full((rows, 1), now, np.int64)

    def leave(self, ticket: Array) -> None:
        self._returned[0] = ticket.flat[0]


@contextmanager
def last_returned(model: str, instances: int) -> Iterator[Array]:
    """One number that a model's processes share: a request may leave by another than it entered."""
    if instances == 1:
        yield np.zeros(1, np.int64)
        return
    path = Path("/dev/shm", f"cleann-{os.getuid()}-{os.getppid()}-{model}")
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600), "r+b") as file:
        file.truncate(8)
        try:
            yield np.memmap(file, np.int64, "r+", shape=(1,))
        finally:
            path.unlink(missing_ok=True)
