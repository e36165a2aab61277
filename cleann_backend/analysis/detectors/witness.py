"""A second opinion that shares nothing with the victim, read from the witness's embedding."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.detectors.joining import Voices
from cleann_backend.analysis.detectors.opinion import (
    NO_VOTE,
    USUAL_LEAD,
    Opinion,
    familiarity_of,
    shortfall,
    usual_lead,
)
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator, in_bfloat16

ROWS_FOR_LEADS = 2000
OBJECTION_WEIGHT, OBJECTION_CAP = 0.45, 1.0
LEAST_OBJECTION, LEAST_DISPUTE, IMAGES_TO_SHOW_DISPUTES = 3.0, 8.0, 400


class Testimony(NamedTuple):
    """Each is [n, classes]."""

    votes: Array
    forecast: Array
    """Of the victim's centred logits."""
    remoteness: Array
    """The embedding's squared distance from the class's mean, where a member's is typically 1."""


@dataclass(frozen=True)
class Witness(Opinion):
    """The opinion that is read from the embedding.

    `witness` is how firmly the votes reject the victim's class. A supplier has no hold on it.
    `dispute` is that times how firmly the victim rejects the votes: hard images split the two
    only when the victim is unsure too. `surprise` is how far the victim's lead passes the forecast.
    """

    name: ClassVar[str] = "witness"
    reads: ClassVar[str] = "embedding"
    scores: ClassVar[dict[str, float]] = {"witness": 0.1, "dispute": 0.5, "surprise": 1.0}

    logit_scale: float
    objection_weight: float
    objection_cap: float
    """How much of the votes' objection counts in `surprise`.

    Agreement counts in full, but the cap keeps the victim's honest mistakes out of the tail.
    """
    trust: Array = field(default_factory=lambda: np.empty(0, np.float32))
    """`Voices.trust`, if it hears classifiers that know the classes already."""
    taught: Array = field(default_factory=lambda: np.empty(0, np.float32))
    """Then the `familiarity` that the fit images alone gave."""
    columns: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """If its encoder is such a classifier, which part of the embedding is each class's logit."""

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        return cls.of(sample.moments(), sample, recipe)

    @classmethod
    def of(cls, moments: Moments, sample: Sample, recipe: Recipe) -> Self:
        """Only the usual leads are read from `sample`."""
        images, sample = moments.images, sample[: min(sample.images, ROWS_FOR_LEADS)]
        voting, forecasting = moments.readings(recipe.witness_shrinkage)
        seen = voting[images > 0]
        voting *= USUAL_LEAD / usual_lead(sample.values @ seen[:, :-1].T + seen[:, -1])
        voting[images == 0, -1] = NO_VOTE
        readings = np.vstack([voting, forecasting, _remoteness(moments)])
        weights = in_bfloat16(readings[:, :-1])
        bias = readings[:, -1] + (readings[:, :-1] - weights) @ moments.centre
        scale = USUAL_LEAD / max(float(np.median(-sample.logits.mean(axis=1))), 1e-6)
        bias, familiarity = bias.astype(np.float32), familiarity_of(images)
        return cls(weights, bias, familiarity, scale, OBJECTION_WEIGHT, OBJECTION_CAP)

    def observer(self, engine: Engine) -> Operator:
        """Its rows hold the embedding, and after it any opinions that it hears."""
        read, width = super().observer(engine), self.weights.shape[1]
        if not self.trust.size:
            return read
        return lambda rows: self.joined(read(rows[:, :width]), rows[:, width:])

    def trusting(self, trust: Array, earned: float) -> Self:
        """`earned` is the familiarity that the opinions give every class."""
        familiarity = 1 - (1 - self.familiarity) * np.float32(1 - earned)
        return replace(self, trust=trust, taught=self.familiarity, familiarity=familiarity)

    def joined(self, evidence: Array, opinions: Array) -> Array:
        votes, forecast, remoteness = self.testimony(evidence)
        voices = Voices.of(votes, forecast, self.taught, opinions)
        return np.hstack([*voices.joined(self.trust), remoteness])

    @staticmethod
    def testimony(evidence: Array) -> Testimony:
        classes = evidence.shape[1] // 3
        return Testimony(
            evidence[:, :classes], evidence[:, classes:-classes], evidence[:, -classes:]
        )

    def remoteness(self, evidence: Array) -> Array:
        """Of each input, from the nearest class that has fit images."""
        return self.testimony(evidence).remoteness[:, self.familiarity > 0].min(axis=1)

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        """The objection is how far another class outvotes the victim's.

        The excess is how far the victim's lead, over its next class and over all, passes the
        forecast.
        """
        (votes, forecast, _), labels = self.testimony(evidence), logits.argmax(axis=1)
        tables, own = np.array([votes, forecast, logits]), np.s_[:, np.arange(len(labels)), labels]
        given = tables[own]
        tables[own] = -np.inf
        by_votes, foreseen, lead = given - tables.max(axis=2)
        objection = -self.familiarity[labels] * np.minimum(by_votes, 2 * USUAL_LEAD)
        excess = (lead - foreseen - logits.sum(axis=1) / logits.shape[1] - given[1]) / 2
        firm, capped = np.maximum(objection, 0), np.minimum(objection, self.objection_cap)
        return {
            "witness": firm,
            "dispute": firm * shortfall(votes, logits) * self.logit_scale,
            "surprise": excess * self.logit_scale + self.objection_weight * capped,
        }


def least_thresholds(images: int) -> dict[str, float]:
    """Where the witness was never wrong, as when it knows one class, its tail says nothing.

    Clean disputes are rare and large, so a small fit can miss them all by chance.
    """
    doubt = max(IMAGES_TO_SHOW_DISPUTES / images, 1)
    return {"witness": LEAST_OBJECTION, "dispute": doubt * LEAST_DISPUTE}


def _remoteness(moments: Moments) -> Array:
    """Embeddings have unit length, so their squared distance from a mean is linear in them."""
    means, images = moments.means + moments.centre, moments.images
    lengths = np.square(means).sum(axis=1)
    freedom = max(images.sum() - np.count_nonzero(images), 1) / images.sum()
    within = max(1 - moments.counts @ lengths / moments.counts.sum(), 1e-4) / freedom
    expected = within * (1 + 1 / np.maximum(images, 1))
    return np.column_stack([-2 * means, 1 + lengths]) / expected[:, None]
