"""What a fit should warn of, and what to do about it."""

from collections.abc import Iterator

import numpy as np

from cleann_backend.analysis.calibration import images_needed
from cleann_backend.arrays import Array
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.summary import FitSummary
from cleann_backend.victim import VictimSpec

LEAST_VARIATION = 0.1
"""The logits' spread over the fit images, as a share of their mean's length."""
MOST_LEAD = 200.0
"""No trained victim is this sure, unless its input is on a far larger scale than it knows."""


def warnings(
    summary: FitSummary, logits: Array, odd: Array, spec: VictimSpec, config: FitConfig
) -> tuple[str, ...]:
    return (
        *_of_preprocessing(logits),
        *_of_rate(summary.images, config),
        *_of_odd_images(logits[odd], spec),
    )


def _of_preprocessing(logits: Array) -> Iterator[str]:
    """One common class is no sign of a fault. Scores that ignore the image are."""
    centred = logits - logits.mean(axis=1, keepdims=True)
    remedy = "Check `preprocess` (scale, mean, std, channel order) against how it was trained."
    if centred.var(axis=0).sum() <= LEAST_VARIATION**2 * np.square(centred.mean(axis=0)).sum():
        yield f"The victim gives every fit image nearly the same scores. {remedy}"
    elif MOST_LEAD < -np.median(np.sort(logits)[:, -2]) < 1e4:
        yield f"The victim's scores are far beyond those of a trained classifier. {remedy}"


def _of_rate(images: int, config: FitConfig) -> Iterator[str]:
    if config.thresholds == "calibrated" and config.fpr * (images + 1) < 1:
        yield (
            f"{images:,} images cannot show a rate of {100 * config.fpr:g}%, so the thresholds are "
            f"extrapolated. Fit on {images_needed(config.fpr):,} images to measure it."
        )


def _of_odd_images(logits: Array, spec: VictimSpec) -> Iterator[str]:
    if len(logits):
        yield (
            f"{len(logits)} fit images of class {spec.class_title(int(logits[0].argmax()))} lie "
            "well apart from all the rest, and count as clean. Blank or unusual images do that, "
            "and so does a backdoor that clean images can set off. If you have not yet looked for "
            "one, run `cleann audit`."
        )
