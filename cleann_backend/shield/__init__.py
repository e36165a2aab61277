"""Fit, save, load and run a shield."""

from cleann_backend.shield.learning import LearnedTrigger
from cleann_backend.shield.prediction import Explanation, Prediction
from cleann_backend.shield.shield import Shield
from cleann_backend.shield.storage import load_blueprint
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.summary import FitSummary

__all__ = [
    "Explanation",
    "FitConfig",
    "FitSummary",
    "LearnedTrigger",
    "Prediction",
    "Shield",
    "load_blueprint",
]
