"""Sets the thresholds in either of the two ways, and says what to expect of them."""

from collections.abc import Mapping, Sequence
from math import prod, sqrt

import numpy as np

from cleann_backend.analysis.algebra import outliers
from cleann_backend.analysis.calibration import (
    Limit,
    calibrate,
    false_alarm_interval,
    images_needed,
)
from cleann_backend.analysis.detectors import Detector, FeatureResidual, PatchResidual
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.summary import FitSummary

THIN = 5
"""A class with fewer fit images than this is thin."""


def set_limits(
    held_out: Arrays,
    detectors: Sequence[Detector],
    config: FitConfig,
    suspects: Array,
    least: Mapping[str, float],
    shares: Mapping[str, float],
    learned_from: float = 1.0,
) -> dict[str, Limit]:
    """The held-out scores come from detectors that `learned_from` this share of the images.

    The final ones learn from all, and so raise fewer alarms at the same thresholds. With a few
    hundred images, the rate falls somewhat faster than their number grows.
    """
    if config.thresholds == "calibrated":
        rate = _rate_beside(suspects, config.fpr) / learned_from**1.5
        return calibrate(held_out, shares, list(config.shares), rate, least)
    chosen = {
        "patch": config.dct_analyzer.tail_probability,
        "residual": config.feature_analyzer.tail_probability,
    }
    limits = {}
    for name, (dimensions, _, vectors) in _sizes(detectors).items():
        fair = outliers.tail_probability(config.fpr / len(config.shares), vectors)
        distance = outliers.chebyshev_threshold(dimensions, chosen[name] or fair)
        limits[name] = Limit(usual=0, threshold=sqrt(distance))
    return limits


def summarise(
    held_out: Arrays,
    limits: Mapping[str, Limit],
    detectors: Sequence[Detector],
    config: FitConfig,
    logits: Array,
    suspects: Array,
    known_attacks: Array,
) -> FitSummary:
    """`known_attacks` are the suspects that carry a learned trigger, and so cannot be clean."""
    in_doubt = suspects[~known_attacks]
    counts = np.bincount(logits[~suspects].argmax(axis=1), minlength=logits.shape[1])
    images, rate = int(counts.sum()), _rate_beside(in_doubt, config.fpr)
    thresholds = {name: limits[name].threshold for name in config.shares}
    if config.thresholds == "chebyshev":
        flagged = np.any([held_out[name] > limit for name, limit in thresholds.items()], axis=0)
        rate = float(flagged.mean())
    return FitSummary(
        images=images,
        classes_seen=int(np.count_nonzero(counts)),
        thresholds=thresholds,
        expected_fpr=rate,
        fpr_interval=(
            false_alarm_interval(images, rate)[0],
            false_alarm_interval(len(in_doubt), rate + float(in_doubt.mean()))[1],
        ),
        smaller_fpr=config.fpr / 10,
        images_needed=images_needed(config.fpr / 10),
        chebyshev_bound=_chebyshev_bound(thresholds, detectors) if config.paper else None,
        suspects=tuple(np.flatnonzero(suspects).tolist()),
        thin_classes=tuple(np.flatnonzero(counts < THIN).tolist()),
    )


def _rate_beside(suspects: Array, fpr: float) -> float:
    """Suspects may be clean after all, and then their like use up part of the false alarms."""
    return max(fpr - float(suspects.mean()), fpr / 4)


def _sizes(detectors: Sequence[Detector]) -> dict[str, tuple[int, int, int]]:
    """For the paper's two scores: dimensions, samples behind the covariance, vectors an image."""
    return {
        next(iter(detector.scores)): (len(detector.bias), detector.samples, detector.width)
        for detector in detectors
        if isinstance(detector, PatchResidual | FeatureResidual)
    }


def _chebyshev_bound(thresholds: Mapping[str, float], detectors: Sequence[Detector]) -> float:
    return 1 - prod(
        1 - outliers.chebyshev_bound(dimensions, thresholds[name] ** 2, samples, vectors)
        for name, (dimensions, samples, vectors) in _sizes(detectors).items()
        if name in thresholds
    )
