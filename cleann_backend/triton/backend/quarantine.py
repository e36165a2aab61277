"""Keep the newest flagged inputs on disk, for `cleann learn-trigger` and for people to look at."""

import io
import logging
import os
import re
import time
from collections import defaultdict, deque

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.triton.deployment import Quarantine

_MAX_FILES = 1000
"""The folder is listed at every write."""
_MAX_WAITING_BYTES = 16 * 2**20
_HEADER_BYTES = 128
_OURS = re.compile(r"\.?flagged-(\d+)-\d+(-\w+)?\.(npy|part)")

_log = logging.getLogger(__name__)


class QuarantineWriter:
    """`add` only queues, and `flush` runs in another thread, so the disk never holds a request."""

    def __init__(self, settings: Quarantine) -> None:
        self._folder, self._budget = settings.folder, int(settings.max_megabytes * 2**20)
        self._waiting: deque[tuple[str, Array]] = deque()
        self.dropped = 0
        """Inputs that were not written, for want of room in the queue or on the disk."""
        self._failing = False

    def add(self, image: Array, reason: str = "unknown") -> None:
        # Always a copy, and of floats: readers take integers for pixels yet to be preprocessed.
        kept = image.astype(image.dtype if image.dtype.kind == "f" else np.float32)
        room = min(self._budget - _HEADER_BYTES, _MAX_WAITING_BYTES)
        if (len(self._waiting) + 1) * kept.nbytes <= room:
            self._waiting.append((reason, kept))
        else:
            self.dropped += 1

    def flush(self) -> None:
        """A file for each reason."""
        batches = defaultdict(list)
        for _ in range(len(self._waiting)):
            reason, image = self._waiting.popleft()
            batches[reason].append(image)
        for reason, images in batches.items():
            self._keep(images, reason)

    def _keep(self, images: list[Array], reason: str) -> None:
        try:
            self._write(np.stack(images), reason)
            self._failing = False
        except OSError as error:
            self.dropped += len(images)
            if not self._failing:
                _log.warning("Flagged inputs are not being kept in %s: %s", self._folder, error)
            self._failing = True

    def _write(self, batch: Array, reason: str) -> None:
        content = io.BytesIO()
        np.save(content, batch, allow_pickle=False)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._make_room(content.tell())
        name = f"flagged-{time.time_ns()}-{os.getpid()}-{reason}"
        partial = self._folder / f".{name}.part"
        try:
            partial.write_bytes(content.getbuffer())
            partial.rename(self._folder / f"{name}.npy")
        finally:
            partial.unlink(missing_ok=True)

    def _make_room(self, needed: int) -> None:
        """Delete the oldest of our own files. Other processes may be doing the same."""
        ours = [(int(m[1]), m[0]) for f in self._folder.iterdir() if (m := _OURS.fullmatch(f.name))]
        for count, (_, name) in enumerate(sorted(ours, reverse=True), start=2):
            try:
                needed += (self._folder / name).stat().st_size
                if needed > self._budget or count > _MAX_FILES:
                    (self._folder / name).unlink()
            except FileNotFoundError:
                continue
