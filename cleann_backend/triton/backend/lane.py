"""Where flagged requests wait for their second look, so that clean ones pass them by."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from cleann_backend.triton.backend.memory import Room


class Lane:
    """One thread, and a bounded queue in front of it."""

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
