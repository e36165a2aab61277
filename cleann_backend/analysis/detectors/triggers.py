"""Recognises the triggers that a shield has learned."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.sparse import signed_roots
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator

TRIGGER_SCORES = ("trigger", "tint")


@dataclass(frozen=True)
class TriggerDetector:
    """A column of evidence for each trigger, which counts only on an input of its target class."""

    scores: ClassVar[dict[str, float]]
    rows: ClassVar[tuple[str, ...]]
    """The fields that have a row for each trigger, beside `targets`."""

    targets: Array

    @property
    def width(self) -> int:
        return len(self.targets)

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        aimed = aims_at(self.targets, logits.argmax(axis=1)[:, None])
        return dict.fromkeys(self.scores, (evidence * aimed).max(axis=1))

    def aimed_at(self, targets: list[int]) -> Self:
        """Without its triggers for any other class."""
        kept = np.isin(self.targets, targets)
        return replace(
            self, **{name: getattr(self, name)[kept] for name in (*self.rows, "targets")}
        )


@dataclass(frozen=True)
class LayerMatch(TriggerDetector):
    """Reads each lesson's discriminant in the victim's own layers."""

    name: ClassVar[str] = "lessons"
    reads: ClassVar[str] = "all_layers"
    scores: ClassVar[dict[str, float]] = {"trigger": 0.2}
    rows: ClassVar[tuple[str, ...]] = ("weights", "bias")

    weights: Array
    bias: Array

    def observer(self, engine: Engine) -> Operator:
        # These rows may be longer than an overlay's, and a few products cost little.
        return lambda layers: (signed_roots(layers)[:, None] * self.weights).sum(axis=2) + self.bias
