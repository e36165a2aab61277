"""Looks at what the victim's front half made of the image."""

from cleann_backend.analysis.detectors import FeatureResidual
from cleann_backend.arrays import Arrays
from cleann_backend.engines import Engine
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import from_features, to_features


class FeatureAnalyzer:
    def __init__(self, blueprint: Blueprint, engine: Engine) -> None:
        self._spec = blueprint.victim.spec
        self._observe = blueprint.feature_panel.observer(engine)
        residual = blueprint.detector(FeatureResidual)
        self._denoise = residual.denoiser(engine) if blueprint.config.paper else None

    def __call__(self, inputs: Arrays) -> Arrays:
        features = inputs["features"]
        rows = to_features(features, self._spec)
        outputs = {"feature_evidence": self._observe({**inputs, "features": rows})}
        if self._denoise:
            outputs["denoised"] = from_features(self._denoise(rows), features, self._spec)
        return outputs
