"""What a shield has learned of one attack."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
from pydantic import AwareDatetime

from cleann_backend.analysis.learned.trigger import Trigger
from cleann_backend.arrays import Array, Record

GUARD = "guard"
"""The score of an input that is given a class under attack, against the witness's word."""
SURE = 0.2
"""The least `Evidence.sureness` of a hijack. Honest mistakes are among the least sure answers."""
PLAIN, NEARLY_ALL = 2.0, 0.95
"""A trigger whose usual score passes the first is told from clean images with ease."""


class Evidence(Record):
    """Why the shield believes in a trigger."""

    first_learned: AwareDatetime | None = None
    last_changed: AwareDatetime | None = None
    images: int = 0
    """Distinct inputs that it was learned from."""
    recognised: float = 0.0
    """The share of those that the lesson recognises, each held out."""
    undone: float = 0.0
    """The share that leave the attacker's class and look clean once the pattern is undone."""
    sureness: float = 0.0
    """The share of fit images on which the victim was less sure than it usually is on these."""
    usual_score: float = 0.0
    """Their median `trigger` score, held out."""


def _empty() -> Array:
    return np.empty(0, np.float32)


@dataclass(frozen=True)
class Lesson:
    id: str
    pattern: Trigger
    """The trigger as pixels. Unless it is `undoable`, that is only a picture to look at."""
    evidence: Evidence = field(default_factory=Evidence)
    undoable: bool = True
    weights: Array = field(default_factory=_empty)
    bias: float = 0.0
    """The discriminant that recognises the trigger in the victim's layers, if one was found."""
    threshold: float = 1.0
    """The score from which a served input counts as recognised. It rises as lessons multiply."""
    confirmed: bool = False
    """Later inputs bore it out, so one that is recognised loses the class with no more proof."""
    doubt_margin: float = np.inf
    """Until then, a recognised input loses it if the witness's objection passes this."""
    guard_margin: float = np.inf
    """Any input loses the class if the objection passes this. Infinite while it is unguarded."""
    rows: Array = field(default_factory=_empty)
    """The layers of the inputs that it was learned from, to improve it or to carry it over."""
    seen: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """Digests of the inputs that it has taken into account."""

    @property
    def target(self) -> int:
        return self.pattern.target

    @property
    def recognises(self) -> bool:
        return len(self.weights) > 0

    @property
    def guards(self) -> bool:
        return bool(np.isfinite(self.guard_margin))

    @property
    def suffices(self) -> bool:
        """Whether recognising the trigger leaves its class's guard little to do."""
        evidence = self.evidence
        return self.confirmed and evidence.usual_score > PLAIN and evidence.recognised >= NEARLY_ALL

    def scores(self, rows: Array) -> Array:
        """Of `layer_rows`: above 1 where it recognises its trigger."""
        return rows @ self.weights + self.bias if self.recognises else np.zeros(len(rows))


def lesson_id(target: int, origin: Array) -> str:
    return hashlib.sha256(str(target).encode() + origin.tobytes()).hexdigest()[:8]
