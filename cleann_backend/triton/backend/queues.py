"""The three bounded queues: into an ensemble, into a lone model, and for a second look."""

import ctypes
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from time import monotonic, monotonic_ns
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import CleannError
from cleann_backend.triton.contract.stored import LAST_ANSWER, QUEUE_FULL
from cleann_backend.triton.deployment import Deployment

_TRICKLE_NANOSECONDS = 10**9
"""Requests that fail or are cancelled never return. One is let in this often, to find that out."""
QUICK_SECONDS = 0.005
"""Few requests can pile up in Triton's own queue, which has no bound, in this time."""
Request = TypeVar("Request")


class Room(NamedTuple):
    requests: int
    bytes: float = float("inf")

    @classmethod
    def of(cls, deployment: Deployment) -> Self:
        return cls(deployment.max_queue, deployment.max_queue_megabytes * 1e6)

    def takes(self, size: int, waiting: int, waiting_bytes: int) -> bool:
        """An empty queue takes a request of any size, or that request could never be answered."""
        return not waiting or (waiting < self.requests and waiting_bytes + size <= self.bytes)


def bytes_of(tensors: Arrays) -> int:
    """An array of image files counts for the files."""
    return sum(
        sum(map(len, rows.flat)) if rows.dtype == object else rows.nbytes
        for rows in tensors.values()
    )


def give_back() -> None:
    """glibc keeps what a large batch has freed, unless it is asked not to."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


class QueueFullError(CleannError):
    """The shield has as many requests as it may hold."""

    @classmethod
    def holding(cls, count: int) -> Self:
        return cls(f"{QUEUE_FULL}: {count} requests are waiting. Try again.")


class Admission:
    """Bounds the requests inside an ensemble, and refuses the rest at once.

    Triton cannot do it for us. It may hang or crash when a step that runs beside another is
    refused, or fails, before both have started. So each request goes first to the aggregator
    alone, and the stages wait for the ticket that it gives. A ticket is the time of entry. Queues
    keep their order, so one back means all before it.
    """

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


class RequestQueue(Generic[Request]):
    """Takes requests off Triton's hands at once, and serves them in batches on its own thread.

    Triton's own `max_queue_size` costs too much. With it, the batcher can miss that a model is
    free, and then sleeps until another request comes or half a second has passed.
    """

    def __init__(self, room: Room, rows_at_once: int, skippable: bool = False) -> None:
        """If it is `skippable`, a request that Triton hands over alone had none waiting behind."""
        self._room, self._rows_at_once, self._skippable = room, rows_at_once, skippable
        self._emptying: Future[None] | None = None
        self._last_took = float("inf")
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
        self._emptying = self._thread.submit(self._empty, serve)

    @property
    def may_be_skipped(self) -> bool:
        """By a lone image, if the model is idle and so quick that a change of thread shows."""
        idle = self._emptying is None or self._emptying.done()
        return self._skippable and idle and self._last_took < QUICK_SECONDS

    @contextmanager
    def serving(self) -> Iterator[None]:
        began = monotonic()
        yield
        self._answered = monotonic()
        self._last_took = self._answered - began

    def close(self) -> None:
        self._thread.shutdown()

    def _empty(self, serve: Callable[[list[Request]], object]) -> None:
        while batch := self._next_batch():
            with self.serving():
                serve(batch)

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


class RepairQueue:
    """Where flagged requests wait for their second look, so that clean ones pass them by."""

    def __init__(self, room: Room, hurry_after_seconds: float) -> None:
        self._room, self._patience = room, hurry_after_seconds
        self._lock, self._waiting, self._bytes = threading.Lock(), 0, 0
        self._thread = ThreadPoolExecutor(1, initializer=partial(np.seterr, all="ignore"))

    def add(self, job: Callable[[bool], object], size: int = 0) -> None:
        """`job` is told whether to hurry: after too long a wait, or here and now if it is full."""
        with self._lock:
            if taken := self._room.takes(size, self._waiting, self._bytes):
                self._waiting, self._bytes = self._waiting + 1, self._bytes + size
        if taken:
            self._thread.submit(self._run, job, size, time.monotonic())
        else:
            job(True)

    def close(self) -> None:
        self._patience = 0
        self._thread.shutdown()

    def _run(self, job: Callable[[bool], object], size: int, since: float) -> None:
        with self._lock:
            self._waiting, self._bytes = self._waiting - 1, self._bytes - size
        job(time.monotonic() - since >= self._patience)
