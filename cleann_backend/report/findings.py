"""What a scan keeps for its report: every score, and pictures of only the most suspicious."""

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.report.markup import png
from cleann_backend.report.panels import Painter
from cleann_backend.report.results import Result, prediction_of, results
from cleann_backend.shield import Explanation, Prediction
from cleann_backend.stages import Verdict

MOST_SHOWN = 60
_THUMBNAIL = 128


@dataclass(frozen=True, order=True)
class Flagged:
    score: float
    result: Result = field(compare=False)
    pictures: dict[str, bytes | None] = field(compare=False)
    """PNG files by title."""


class Findings:
    def __init__(self, painter: Painter) -> None:
        self._painter = painter
        self._scores: list[Array] = []
        self._verdicts: list[Array] = []
        self._worst: list[Flagged] = []
        self.suspects: Counter[int] = Counter()
        """Flagged images, by the class that the bare victim gives them."""
        self.reasons: Counter[str] = Counter()
        self.changed: Counter[str | None] = Counter()
        """Answers that are not the victim's own, by reason."""

    @property
    def scores(self) -> Array:
        return np.concatenate(self._scores)

    @property
    def verdicts(self) -> Array:
        return np.concatenate(self._verdicts)

    @property
    def worst(self) -> list[Flagged]:
        return sorted(self._worst, reverse=True)

    def add(self, names: Sequence[str], batch: Array, found: Explanation | Prediction) -> None:
        prediction = prediction_of(found)
        self._scores.append(prediction.score)
        self._verdicts.append(prediction.verdict)
        for row, result in enumerate(results(names, found)):
            if result.verdict == Verdict.CLEAN:
                continue
            self._count(result)
            full = len(self._worst) == MOST_SHOWN
            if full and result.score <= self._worst[0].score:
                continue
            panels = self._painter.panels(batch, found, row)
            pictures = {
                title: None if picture is None else png(picture, _THUMBNAIL)
                for title, picture in panels.items()
            }
            keep = heapq.heapreplace if full else heapq.heappush
            keep(self._worst, Flagged(result.score, result, pictures))

    def _count(self, result: Result) -> None:
        if result.suspect is not None:
            self.suspects[result.suspect] += 1
        if result.reason:
            self.reasons[result.reason] += 1
        if result.changed:
            self.changed[result.reason] += 1
