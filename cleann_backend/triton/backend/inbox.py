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
from cleann_backend.triton.contract.stored import LAST_ANSWER

Request = TypeVar("Request")


class Inbox(Generic[Request]):
    """Takes requests off Triton's hands at once, and serves them in batches on its own thread."""

    def __init__(self, most: int, rows_at_once: int) -> None:
        self._most, self._rows_at_once = most, rows_at_once
        self._waiting: deque[tuple[Request, int]] = deque()
        self._lock = threading.Lock()
        self._thread = ThreadPoolExecutor(1, initializer=partial(np.seterr, all="ignore"))
        self._answered = monotonic()
        self.refused = 0

    def add(self, request: Request, rows: int) -> None:
        with self._lock:
            if len(self._waiting) >= self._most:
                self.refused += 1
                idle = LAST_ANSWER.format(f"{monotonic() - self._answered:.3f}")
                raise QueueFullError(f"{QueueFullError.holding(self._most)} {idle}.")
            self._waiting.append((request, rows))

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
                request, rows = self._waiting.popleft()
                batch.append(request)
                room -= rows
        return batch
