"""Bound the requests that wait for a model with no door in front of it.

Triton's own `max_queue_size` costs too much. With it, the batcher can miss that a model is free,
and then sleeps until another request comes or half a second has passed.
"""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import monotonic
from typing import Generic, TypeVar

import numpy as np

from cleann_backend.triton.backend.door import QueueFullError
from cleann_backend.triton.backend.memory import Room
from cleann_backend.triton.contract.stored import LAST_ANSWER

Request = TypeVar("Request")


class Inbox(Generic[Request]):
    """Takes requests off Triton's hands at once, and serves them in batches on its own thread."""

    def __init__(self, room: Room, rows_at_once: int) -> None:
        self._room, self._rows_at_once = room, rows_at_once
        self._waiting: deque[tuple[Request, int, int]] = deque()
        self._bytes = 0
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, initializer=partial(np.seterr, all="ignore"))
        self._answered = monotonic()
        self.refused = 0

    def add(self, request: Request, rows: int, size: int = 0) -> None:
        with self._lock:
            if not self._room.takes(size, len(self._waiting), self._bytes):
                self.refused += 1
                idle = LAST_ANSWER.format(f"{monotonic() - self._answered:.3f}")
                raise QueueFullError(f"{QueueFullError.holding(len(self._waiting))} {idle}.")
            self._waiting.append((request, rows, size))
            self._bytes += size

    def empty_into(self, serve: Callable[[list[Request]], object]) -> None:
        """Returns at once. `serve` gets every request that waits, oldest first."""
        self._thread.submit(self._empty, serve)

    def close(self) -> None:
        self._thread.shutdown()

    def _empty(self, serve: Callable[[list[Request]], object]) -> None:
        while batch := self._next_batch():
            serve(batch)
            self._answered = monotonic()

    def _next_batch(self) -> list[Request]:
        batch: list[Request] = []
        room = self._rows_at_once
        with self._lock:
            while self._waiting and (not batch or self._waiting[0][1] <= room):
                request, rows, size = self._waiting.popleft()
                self._bytes -= size
                batch.append(request)
                room -= rows
        return batch
