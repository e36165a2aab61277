"""Keeps the image scores quiet under changes that nobody can see."""

from dataclasses import replace

import numpy as np

from cleann_backend.analysis.detectors import Sample
from cleann_backend.analysis.imaging.augmenting import GRAINS, grainy
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.shield.fitting.activations import Activations
from cleann_backend.shield.fitting.crossfit import Folds

MOST_IMAGES, IMAGES_AT_ONCE = 200, 25
QUIET_SHARE = 0.99


def with_grain(
    activations: Activations, tones: PixelStatistics, rng: np.random.Generator
) -> Activations:
    images = activations.samples["image"]
    parts = np.array_split(images.values, -(-len(images.values) // IMAGES_AT_ONCE))
    values = np.concatenate([grainy(part, tones, rng) for part in parts])
    return activations.with_sample("image", replace(images, values=values))


def grain_thresholds(
    folds: Folds, images: Sample, clean: Array, tones: PixelStatistics, rng: np.random.Generator
) -> dict[str, float]:
    """For each score, the least threshold that nearly all `clean` rows stay under in any grain."""
    rows = rng.permutation(clean)[:MOST_IMAGES]
    parts = np.array_split(rows, -(-len(rows) // IMAGES_AT_ONCE))
    least: dict[str, float] = {}
    for grain in GRAINS:
        pictures = ((images.sources[p], grain(images.values[p], tones, rng)) for p in parts)
        for name, scores in folds.picture_scores(pictures).items():
            least[name] = max(least.get(name, -np.inf), float(np.quantile(scores, QUIET_SHARE)))
    return least
