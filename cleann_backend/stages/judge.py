"""From the analyzers' evidence and the victim's answer to one number."""

import numpy as np

from cleann_backend.analysis.calibration import Scale
from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.learned.lesson import GUARD
from cleann_backend.analysis.reasons import UNCOMPUTED
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint

SCORE = "score"
"""The tensor that holds that number. A row whose score passes 1 is flagged."""
OBJECTION = "objection"
"""How firmly the witness rejects the victim's class, which a server's journal notes."""
MOST_GUARD = np.float32(1.5)


class Judge:
    def __init__(self, blueprint: Blueprint) -> None:
        limits = blueprint.limits_in_use
        self._image, self._features = blueprint.image_panel, blueprint.feature_panel
        self._margins = blueprint.guard_margins
        of_image = self._image.scores if self._margins is None else (*self._image.scores, GUARD)
        self._image_scale = Scale(of_image, limits)
        self._feature_scale = Scale(self._features.scores, limits)
        self._used, self._names = list(limits), (*of_image, *self._features.scores)
        self._every_scale = Scale(self._names, blueprint.limits)
        # In a shield that learns, these say most, whichever score is highest.
        self._telling = (GUARD, *TRIGGER_SCORES) if blueprint.baseline else ()

    def __call__(self, tensors: Arrays, logits: Array) -> tuple[Array, Array]:
        """The score, and what it would be by the feature check alone."""
        found = self.scored(tensors, logits)
        return found[SCORE], found["suspicion"]

    def scored(self, tensors: Arrays, logits: Array) -> Arrays:
        """Those two as tensors, with the `OBJECTION` if there is a witness."""
        scores = self._by_image(tensors, logits)
        by_features = self.feature_check(tensors["feature_evidence"], logits)
        found = {"suspicion": by_features}
        if "witness" in self._image.scores:
            found[OBJECTION] = scores[self._image.scores.index("witness")]
        by_image = self._image_scale(scores, logits)
        return found | {SCORE: np.maximum(by_image, by_features)}

    def scaled(self, tensors: Arrays, logits: Array) -> dict[str, Array]:
        """Every score, used or not, from 0 at its median to 1 at its threshold.

        Where the victim's answer is no number, neither are they.
        """
        by_image = self._by_image(tensors, logits)
        by_features = self._features.judge(tensors["feature_evidence"], logits)
        scores = self._every_scale.each(np.vstack([by_image, by_features]))
        named: dict[str, Array] = {}
        for name, row in zip(self._names, scores + 0 * logits.sum(axis=1), strict=True):
            # Both analyzers may recognise triggers.
            named[name] = np.maximum(named.get(name, row), row)
        return named

    def reasons(self, tensors: Arrays, logits: Array) -> list[str]:
        """The highest score of each input."""
        scaled = self.scaled(tensors, logits)
        computed = np.isfinite(list(scaled.values())).all(axis=0)
        highest = np.argmax([scaled[name] for name in self._used], axis=0)
        for name in self._telling:
            if name in self._used:
                highest[scaled[name] > 1] = self._used.index(name)
        return [
            self._used[at] if ok else UNCOMPUTED for at, ok in zip(highest, computed, strict=True)
        ]

    def feature_check(self, evidence: Array, logits: Array) -> Array:
        scores = self._features.judge(evidence, logits)
        return self._feature_scale(scores, logits)

    def _by_image(self, tensors: Arrays, logits: Array) -> Array:
        scores = self._image.judge(tensors["image_evidence"], logits)
        if self._margins is None:
            return scores
        objection = scores[self._image.scores.index("witness")]
        # A margin may be tiny, and this score must not drown the others.
        guard = np.minimum(objection / self._margins[logits.argmax(axis=1)], MOST_GUARD)
        return np.vstack([scores, guard])
