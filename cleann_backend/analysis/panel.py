"""The detectors of one analyzer, whose evidence travels side by side in one tensor."""

from collections.abc import Callable, Iterable

import numpy as np

from cleann_backend.analysis.detectors import Detector, conflict
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine


class Panel:
    def __init__(self, detectors: Iterable[Detector]) -> None:
        self.detectors = tuple(detectors)
        self.scores = tuple(score for detector in self.detectors for score in detector.scores)
        self._conflicts = set(conflict.PARTS) <= set(self.scores)
        if self._conflicts:
            self.scores += (conflict.NAME,)
        self.width, self._columns = 0, {}
        for detector in self.detectors:
            self._columns[detector.name] = np.s_[:, self.width : self.width + detector.width]
            self.width += detector.width

    def observer(self, engine: Engine) -> Callable[[Arrays], Array]:
        observers = [(detector.reads, detector.observer(engine)) for detector in self.detectors]
        return lambda seen: np.concatenate([see(seen[reads]) for reads, see in observers], axis=1)

    def part(self, evidence: Array, detector: Detector) -> Array:
        return evidence[self._columns[detector.name]]

    def judge(self, evidence: Array, logits: Array) -> Array:
        """A row of n for each of `scores`."""
        found: dict[str, Array] = {}
        for detector in self.detectors:
            found.update(detector.judge(self.part(evidence, detector), logits))
        if self._conflicts:
            found[conflict.NAME] = conflict.conflict(found["distance"], found["dissent"])
        return np.array([found[name] for name in self.scores])
