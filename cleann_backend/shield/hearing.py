"""Cross-validates the witness: its evidence on each fit image, from fits that left it out."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cleann_backend.analysis.detectors import Recipe, Sample, Witness
from cleann_backend.analysis.linear import Moments
from cleann_backend.analysis.panel import Panel
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.crossfit import Folds
from cleann_backend.shield.survey import Survey
from cleann_backend.witness import EncoderEye, Eye
from cleann_backend.witness.hard_look import DOUBTFUL_SHARE, DRAWN_SHARE, HardLook

FOLDS_FOR_HALF = 4


class Embedded(NamedTuple):
    """An encoder, and its embeddings of the fit images."""

    eye: Eye
    sample: Sample


class Hearing:
    """Of one encoder, or of a quick and a thorough one that are calibrated as one witness."""

    def __init__(
        self,
        survey: Survey,
        encoders: Sequence[Embedded],
        trusted: Array,
        recipe: Recipe,
        folds: int,
    ) -> None:
        self._survey, self._encoders, self._recipe = survey, encoders, recipe
        self.logits, self.trusted = survey.logits, trusted
        self.eye, self.name = encoders[0].eye, ", then ".join(each.eye.name for each in encoders)
        self._steps = [_Step(survey, each, trusted, recipe, folds) for each in encoders]
        everyone = np.arange(len(trusted))
        surprise = self._steps[0].judge(everyone, self.logits)["surprise"]
        self._doubt = float(np.quantile(surprise[trusted], 1 - DOUBTFUL_SHARE))
        self._drawn = recipe.rng.random(len(trusted)) < DRAWN_SHARE
        self.scores = self.judge(everyone, self.logits)

    def judge(self, images: Array, logits: Array) -> Arrays:
        """The witness's scores of these fit images, if the victim gave them these answers."""
        quick, *others = (step.judge(images, logits) for step in self._steps)
        if not others:
            return quick
        hard = others[0]
        sure_of_a_look = (quick["surprise"] > self._doubt) | self._drawn[images]
        # Any other input gets the hard look only if it is flagged, so both must flag it.
        return {
            name: np.where(sure_of_a_look, hard[name], np.minimum(hard[name], quick[name]))
            for name in quick
        }

    @property
    def votes(self) -> Array:
        """Of the strongest encoder, which is the one that speaks on a flagged input."""
        return Witness.testimony(self._steps[-1].evidence).votes

    @property
    def objections(self) -> Array:
        """The strongest encoder's `witness` score of each fit image."""
        return self._steps[-1].judge(np.arange(len(self.logits)), self.logits)["witness"]

    @property
    def remoteness(self) -> Array:
        return self._steps[-1].witness.remoteness(self._steps[-1].evidence)

    def witness(self) -> Witness:
        """The one that sees every input, fitted on all the images."""
        return self._steps[0].witness

    def hard_look(self) -> HardLook | None:
        if len(self._steps) == 1 or not isinstance(eye := self._encoders[1].eye, EncoderEye):
            return None
        return HardLook(eye, self._steps[1].witness, self._doubt)

    def on_half_the_images(self) -> Self | None:
        """None if further images were summed, since those cannot be taken out again."""
        if self._encoders[0].sample.more:
            return None
        half = self.trusted & (self._recipe.rng.permutation(len(self.trusted)) % 2 == 0)
        return type(self)(self._survey, self._encoders, half, self._recipe, FOLDS_FOR_HALF)


class _Step:
    def __init__(
        self, survey: Survey, encoder: Embedded, trusted: Array, recipe: Recipe, folds: int
    ) -> None:
        views = encoder.sample
        self._recipe = recipe = replace(recipe, witness_shrinkage=encoder.eye.shrinkage)
        self._trusted_views = views[trusted[views.sources]]
        self._whole = self._trusted_views.moments()

        def fit(kept: Array) -> Panel:
            out = views[(trusted & ~kept)[views.sources]]
            moments = self._whole - Moments.of(out.values, out.logits, out.sources)
            return Panel([Witness.of(moments, views[: len(kept)][kept], recipe)])

        survey = survey.with_sample("view", views)
        self._folds = Folds([Witness], survey, trusted, recipe, folds, fit)
        self.evidence = self._folds.own_evidence()

    def judge(self, images: Array, logits: Array) -> Arrays:
        return self._folds.judge(images, self.evidence[images], logits)

    @cached_property
    def witness(self) -> Witness:
        return Witness.of(self._whole, self._trusted_views, self._recipe)
