"""Keep inputs on disk, for `cleann defend` to learn from and for people to look at."""

import logging
import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.triton.deployment import Quarantine, Sample
from cleann_backend.triton.evidence.eviction import Order, at_random, least_telling_first, surplus
from cleann_backend.triton.evidence.folder import Answer, Entry, EvidenceFolder, Prefix

_MAX_WAITING_BYTES = 32 * 2**20
_SECONDS_BETWEEN_SWEEPS = 60

_log = logging.getLogger(__name__)


class EvidenceWriter:
    """`add` only queues, and `flush` runs in another thread, so the disk never holds a request."""

    def __init__(self, settings: Quarantine | Sample, prefix: Prefix, order: Order) -> None:
        self._folder, self._prefix = EvidenceFolder(settings.folder, prefix), prefix
        self._budget, self._order = int(settings.max_megabytes * 2**20), order
        self._lock = threading.Lock()
        self._waiting: dict[str, tuple[Entry, Array]] = {}
        self._latest, self._next_sweep = 0, 0.0
        self.dropped = 0
        """Inputs that were not written, for want of room in the queue or on the disk."""
        self._failing = False
        with suppress(OSError):  # The first write makes the folder, or says why it cannot.
            self._folder.make_private()

    @classmethod
    def of_quarantine(cls, settings: Quarantine) -> Self:
        return cls(settings, "flagged", least_telling_first)

    @classmethod
    def of_sample(cls, settings: Sample) -> Self:
        return cls(settings, "sampled", at_random)

    def add(self, inputs: Sequence[tuple[Array, Answer]]) -> list[str]:
        """Gives the name that each input's file is to have.

        A full queue chooses as a full folder does, or a flood would keep attacks out of it.
        """
        names = []
        with self._lock:
            for image, answer in inputs:
                # Always a copy, of floats: readers take integers for pixels yet to be preprocessed.
                kept = image.astype(image.dtype if image.dtype.kind == "f" else np.float32)
                entry = self._entry(kept, answer)
                names.append(f"{entry.name}.npy")
                if entry.size <= self._budget:
                    self._waiting[entry.name] = entry, kept
                else:
                    self.dropped += 1
            queued = [entry for entry, _ in self._waiting.values()]
            for entry in surplus(queued, _MAX_WAITING_BYTES, self._order):
                del self._waiting[entry.name]
                self.dropped += 1
        return names

    def flush(self) -> None:
        with self._lock:
            waiting, self._waiting = self._waiting, {}
        if not waiting:
            return
        try:
            self._write(waiting)
            self._failing = False
        except OSError as error:
            with self._lock:
                self.dropped += len(waiting)
            if not self._failing:
                kind, path = self._prefix.capitalize(), self._folder.path
                _log.warning("%s inputs are not being kept in %s: %s", kind, path, error)
            self._failing = True

    def _entry(self, image: Array, answer: Answer) -> Entry:
        self._latest = max(time.time_ns(), self._latest + 1)
        name = f"{self._prefix}-{self._latest}-{os.getpid()}-{answer.reason}".removesuffix("-")
        return Entry.new(name, self._latest, image, answer)

    def _write(self, waiting: dict[str, tuple[Entry, Array]]) -> None:
        """Takes each input out of `waiting` once it is dealt with."""
        self._folder.create()
        if time.monotonic() > self._next_sweep:
            self._next_sweep = time.monotonic() + _SECONDS_BETWEEN_SWEEPS
            self._folder.sweep()
        entries = [*self._folder.entries(), *(entry for entry, _ in waiting.values())]
        for entry in surplus(entries, self._budget, self._order):
            if not waiting.pop(entry.name, None):
                self._folder.remove(entry)
        for name in list(waiting):
            self._folder.write(*waiting[name])
            del waiting[name]
