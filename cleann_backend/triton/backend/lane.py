"""Where flagged requests wait for their second look, so that clean ones pass them by."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np


class Lane:
    """One thread, and a bounded queue in front of it."""

    def __init__(self, most: int, hurry_after_seconds: float) -> None:
        self._places, self._patience = threading.Semaphore(most), hurry_after_seconds
        self._thread = ThreadPoolExecutor(1, initializer=partial(np.seterr, all="ignore"))

    def add(self, job: Callable[[bool], object]) -> None:
        """`job` is told whether to hurry: after too long a wait, or here and now if it is full."""
        if self._places.acquire(blocking=False):
            self._thread.submit(self._run, job, time.monotonic())
        else:
            job(True)

    def close(self) -> None:
        self._patience = 0
        self._thread.shutdown()

    def _run(self, job: Callable[[bool], object], since: float) -> None:
        self._places.release()
        job(time.monotonic() - since >= self._patience)
