"""Looks at what the victim's front half made of the image."""

from cleann_backend.analysis.detectors import FeatureResidual, LayerProbe
from cleann_backend.arrays import Arrays
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import from_features, to_features
from cleann_backend.stages.runtime import Runtime


class FeatureAnalyzer:
    def __init__(self, blueprint: Blueprint, runtime: Runtime) -> None:
        self._spec, engine = blueprint.victim.spec, runtime.engine
        self._observe = blueprint.feature_panel.observer(engine)
        residual = blueprint.detector(FeatureResidual)
        traits = blueprint.config.traits
        self._denoise = residual.denoiser(engine) if traits.denoises else None
        self._probed = blueprint.detector(LayerProbe).weights.shape[1] if traits.taps_layers else 0
        self._analyse = engine.fused(self._formula)

    def __call__(self, inputs: Arrays) -> Arrays:
        return self._analyse(inputs)

    def _formula(self, inputs: Arrays) -> Arrays:
        features = inputs["features"]
        rows = to_features(features, self._spec)
        seen = {"features": rows}
        if self._probed:
            layers = inputs["layers"]
            seen |= {"layers": layers[:, : self._probed], "all_layers": layers}
        outputs = {"feature_evidence": self._observe(seen)}
        if self._denoise:
            outputs["denoised"] = from_features(self._denoise(rows), features, self._spec)
        return outputs
