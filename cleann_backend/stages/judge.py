"""From the analyzers' evidence and the victim's answer to one number."""

import numpy as np

from cleann_backend.analysis.calibration import Scale
from cleann_backend.analysis.reasons import UNCOMPUTED
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint


class Judge:
    def __init__(self, blueprint: Blueprint) -> None:
        limits = {name: blueprint.limits[name] for name in blueprint.config.shares}
        self._image, self._features = blueprint.image_panel, blueprint.feature_panel
        self._image_scale = Scale(self._image.scores, limits)
        self._feature_scale = Scale(self._features.scores, limits)

    def __call__(self, wires: Arrays, logits: Array) -> tuple[Array, Array]:
        """The score, and what it would be by the feature check alone."""
        by_image = self._image_scale(self._image.judge(wires["image_evidence"], logits), logits)
        by_features = self.feature_check(wires["feature_evidence"], logits)
        return np.maximum(by_image, by_features), by_features

    def reasons(self, wires: Arrays, logits: Array) -> list[str]:
        """The highest score of each input."""
        by_image = self._image_scale.each(self._image.judge(wires["image_evidence"], logits))
        by_features = self._features.judge(wires["feature_evidence"], logits)
        scaled = np.vstack([by_image, self._feature_scale.each(by_features), logits.sum(axis=1)])
        names = (*self._image.scores, *self._features.scores)
        return [names[x[:-1].argmax()] if np.isfinite(x).all() else UNCOMPUTED for x in scaled.T]

    def feature_check(self, evidence: Array, logits: Array) -> Array:
        return self._feature_scale(self._features.judge(evidence, logits), logits)
