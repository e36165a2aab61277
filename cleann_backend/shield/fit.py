"""From a victim and clean, unlabelled images to a blueprint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cleann_backend.analysis.detectors import DETECTORS, FeatureResidual, PatchResidual, Recipe
from cleann_backend.analysis.pixels import PixelStatistics
from cleann_backend.engines import make_engine
from cleann_backend.errors import InputError
from cleann_backend.images import Images
from cleann_backend.shield.crossfit import fit_panel, held_out_feature_scores, held_out_image_scores
from cleann_backend.shield.opening import open_victim
from cleann_backend.shield.screening import marked_alike, screen
from cleann_backend.shield.survey import survey
from cleann_backend.shield.thresholds import set_limits, summarise
from cleann_backend.stages import Blueprint
from cleann_backend.stages.config import FitConfig

LEAST_IMAGES = 32
FEW_IMAGES, FOLDS_FOR_FEW, FOLDS_FOR_MANY = 1000, 10, 4


def fit_blueprint(
    source: Any, images: Images, config: FitConfig, trust: bool, progress: Callable[[str], object]
) -> Blueprint:
    if len(images) < LEAST_IMAGES:
        raise InputError(
            f"Fitting needs at least {LEAST_IMAGES} images, and a few hundred are better; "
            f"there are {len(images)}."
        )
    rng = np.random.default_rng(config.seed)
    engine = make_engine("cpu")
    recipe = Recipe(config.dct_analyzer, config.feature_analyzer, config.paper, engine, rng)
    kinds = (PatchResidual, FeatureResidual) if config.paper else DETECTORS

    progress("Splitting the victim")
    victim = open_victim(source, images, config, trust)
    progress("Running the victim")
    seen = survey(victim, images, config.preprocess, not config.paper, rng)
    progress("Screening the fit images")
    suspects, odd = screen(seen, recipe)

    progress("Scoring held-out images")
    scores = held_out_image_scores(kinds, seen, ~suspects, recipe)
    marked = marked_alike(scores, seen) & ~suspects
    if marked.any():
        suspects |= marked
        scores = held_out_image_scores(kinds, seen, ~suspects, recipe)
    trusted = ~suspects & ~odd
    progress("Scoring held-out features")
    folds = FOLDS_FOR_FEW if len(images) <= FEW_IMAGES else FOLDS_FOR_MANY
    scores |= held_out_feature_scores(kinds, seen, trusted, recipe, folds)
    scores = {name: values[~suspects] for name, values in scores.items()}

    progress("Learning dictionaries and statistics")
    detectors = fit_panel(kinds, seen, trusted, recipe).detectors
    limits = set_limits(scores, detectors, config, suspects)
    kept = seen.samples["image"]
    return Blueprint(
        victim,
        config,
        detectors,
        limits,
        PixelStatistics.fit(kept.values[trusted[kept.sources]]),
        summarise(scores, limits, detectors, config, seen.logits, suspects, odd & ~suspects),
        layers_width=0 if config.paper else seen.samples["layers"].values.shape[1],
    )
