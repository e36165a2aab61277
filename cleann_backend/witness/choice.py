"""Chooses the encoder through which the victim's answers are easiest to foresee."""

from typing import NamedTuple

import numpy as np
import scipy

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.witness import PatchEncoder, WitnessEncoder

FOCUSES = (1.0, 0.8, 0.62)
"""Where the subject is always in the middle, the background only misleads."""
RIDGE = 0.3
FORECAST_WEIGHT = 0.25
"""Decides where nearly all images have one class, and every encoder agrees."""
ENCODER_HANDICAP = 0.02
"""A dictionary costs less, gains more from copies, and is unknown to the victim's supplier."""


class Candidate(NamedTuple):
    encoder: WitnessEncoder
    handicap: float = 0.0


def dictionaries(
    images: Array, tones: PixelStatistics, rng: np.random.Generator
) -> list[Candidate]:
    """`tones` spans black to white, on the victim's own scale as `images` are."""
    return [Candidate(PatchEncoder.fit(images, tones, focus, rng)) for focus in FOCUSES]


OFFERS = (dictionaries,)
"""`auto` tries what each of these offers, beside the pretrained encoder."""


def merit(candidate: Candidate, embeddings: Array, logits: Array) -> float:
    if not np.isfinite(embeddings).all():
        return -np.inf
    agreement, explained = _foresight(embeddings, logits)
    return agreement + FORECAST_WEIGHT * explained - candidate.handicap


def _foresight(embeddings: Array, logits: Array) -> tuple[float, float]:
    """How often ridge regression names the victim's class, and how much of the logits it explains.

    Each image is left out in turn, which has a closed form.
    """
    labels, logits = logits.argmax(axis=1), logits - logits.mean(axis=1, keepdims=True)
    targets = np.hstack([labels[:, None] == np.arange(logits.shape[1]), logits])
    embeddings = embeddings - embeddings.mean(axis=0)
    similarity = (embeddings @ embeddings.T).astype(np.float64)
    similarity /= similarity.diagonal().mean() + TINY
    inverse = scipy.linalg.inv(similarity + 1 + RIDGE * np.eye(len(embeddings)))
    errors = inverse @ targets / inverse.diagonal()[:, None]
    votes, _ = np.hsplit(targets - errors, 2)
    unexplained = np.square(errors[:, logits.shape[1] :]).mean() / (logits.var(0).mean() + TINY)
    return float(np.mean(votes.argmax(axis=1) == labels)), float(1 - unexplained)
