"""The ways in which an input can look wrong, each a small module behind one protocol."""

from cleann_backend.analysis.detectors import conflict
from cleann_backend.analysis.detectors.distance import ClassDistance
from cleann_backend.analysis.detectors.patches import PatchResidual
from cleann_backend.analysis.detectors.probe import LayerProbe
from cleann_backend.analysis.detectors.protocol import Detector, Learner, Recipe, Sample
from cleann_backend.analysis.detectors.residual import FeatureResidual
from cleann_backend.analysis.detectors.spectrum import SpectrumPeak
from cleann_backend.analysis.detectors.triggers import TRIGGER_SCORES, LayerMatch, TriggerDetector
from cleann_backend.analysis.detectors.witness import Witness

DETECTORS: tuple[type[Learner], ...] = (
    PatchResidual,
    SpectrumPeak,
    FeatureResidual,
    ClassDistance,
    LayerProbe,
    Witness,
)
SHARES = {score: share for detector in DETECTORS for score, share in detector.scores.items()}
SHARES[conflict.NAME] = conflict.SHARE
PRETRAINED_SHARES = SHARES | {conflict.NAME: 0.1, "dispute": 0.35, "surprise": 2.0}
"""Where the pretrained witness does best, faint triggers hardly show inside the victim."""
DEFAULT_SCORES = tuple(score for score in SHARES if score != "noise")
"""`noise` flags every grainy frame, and has caught no trigger that the others missed."""

__all__ = [
    "DEFAULT_SCORES",
    "DETECTORS",
    "PRETRAINED_SHARES",
    "SHARES",
    "TRIGGER_SCORES",
    "ClassDistance",
    "Detector",
    "FeatureResidual",
    "LayerMatch",
    "LayerProbe",
    "Learner",
    "PatchResidual",
    "Recipe",
    "Sample",
    "SpectrumPeak",
    "TriggerDetector",
    "Witness",
]
