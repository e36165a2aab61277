"""Recognises each learned trigger in the victim's own layers."""

from dataclasses import dataclass
from typing import ClassVar

from cleann_backend.analysis.algebra.sparse import signed_roots
from cleann_backend.analysis.detectors.match import best_aimed
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator


@dataclass(frozen=True)
class LayerMatch:
    """A row for each lesson. A trigger counts only on an input that is given its target class."""

    name: ClassVar[str] = "lessons"
    reads: ClassVar[str] = "all_layers"
    scores: ClassVar[dict[str, float]] = {"trigger": 0.2}

    weights: Array
    bias: Array
    targets: Array

    @property
    def width(self) -> int:
        return len(self.targets)

    def observer(self, engine: Engine) -> Operator:
        # These rows may be longer than an overlay's, and a few products cost little.
        return lambda layers: (signed_roots(layers)[:, None] * self.weights).sum(axis=2) + self.bias

    def judge(self, evidence: Array, logits: Array, engine: Engine | None = None) -> Arrays:
        return {"trigger": best_aimed(evidence, logits, self.targets)}
