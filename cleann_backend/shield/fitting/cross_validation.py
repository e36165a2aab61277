"""Cross-validates the witness on the fit images, and estimates what it would catch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from cleann_backend.analysis.algebra.linear import Moments
from cleann_backend.analysis.calibration import Limit, calibrate
from cleann_backend.analysis.detectors import Recipe, Sample, Witness
from cleann_backend.analysis.detectors.joining import Voices
from cleann_backend.analysis.detectors.opinion import USUAL_LEAD, usual_lead
from cleann_backend.analysis.panel import Panel
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.fitting.activations import Activations
from cleann_backend.shield.fitting.crossfit import Folds
from cleann_backend.stages.summary import WitnessSummary
from cleann_backend.witness import OnnxEncoder, WitnessEncoder
from cleann_backend.witness.hard_look import DOUBTFUL_SHARE, DRAWN_SHARE, HardLook

FOLDS_FOR_HALF = 4
MOST_PAIRS, PAIRS_A_CLASS, LEAST_PAIRS_A_CLASS = 20_000, 1000, 40
LEAST_CARRIERS = 10
MOST_GAIN = float(np.log(2))
"""Twice the images are never taken to do more than double the odds of a catch."""


class Embedded(NamedTuple):
    """An encoder, and its embeddings of the fit images."""

    encoder: WitnessEncoder
    sample: Sample
    opinions: Array
    """[n, classifiers * classes]: the logits of any that know the classes already."""
    columns: Array
    """As the `Witness` has them."""


class CrossValidation:
    """Of one encoder, or of a quick and a thorough one that are calibrated as one witness."""

    def __init__(
        self,
        activations: Activations,
        embedded: Sequence[Embedded],
        trusted: Array,
        recipe: Recipe,
        folds: int,
    ) -> None:
        self._activations, self._embedded, self._recipe = activations, embedded, recipe
        self.logits, self.trusted = activations.logits, trusted
        self.encoder, self.name = (
            embedded[0].encoder,
            ", then ".join(each.encoder.name for each in embedded),
        )
        self._steps = [_Step(activations, each, trusted, recipe, folds) for each in embedded]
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
        if len(self._steps) == 1 or not isinstance(
            encoder := self._embedded[1].encoder, OnnxEncoder
        ):
            return None
        return HardLook(encoder, self._steps[1].witness, self._doubt)

    def on_half_the_images(self) -> Self | None:
        """None if further images were summed, since those cannot be taken out again."""
        if self._embedded[0].sample.more:
            return None
        half = self.trusted & (self._recipe.rng.permutation(len(self.trusted)) % 2 == 0)
        return type(self)(self._activations, self._embedded, half, self._recipe, FOLDS_FOR_HALF)


class _Step:
    def __init__(
        self,
        activations: Activations,
        embedded: Embedded,
        trusted: Array,
        recipe: Recipe,
        folds: int,
    ) -> None:
        embeddings = embedded.sample
        self._recipe = recipe = replace(recipe, witness_shrinkage=embedded.encoder.shrinkage)
        self._trusted_embeddings = embeddings[trusted[embeddings.sources]]
        self._whole = self._trusted_embeddings.moments()

        def fit(kept: Array) -> Panel:
            out = embeddings[(trusted & ~kept)[embeddings.sources]]
            moments = self._whole - Moments.of(out.values, out.logits, out.sources)
            return Panel([Witness.of(moments, embeddings[: len(kept)][kept], recipe)])

        activations = activations.with_sample("embedding", embeddings)
        self._folds = Folds([Witness], activations, trusted, recipe, folds, fit)
        self.evidence = self._folds.own_evidence()
        self._columns = embedded.columns
        self._trusting: Callable[[Witness], Witness] = lambda witness: witness
        if embedded.opinions.size:
            self._hear(embedded.opinions, activations.logits, trusted)

    def judge(self, images: Array, logits: Array) -> Arrays:
        return self._folds.judge(images, self.evidence[images], logits)

    @cached_property
    def witness(self) -> Witness:
        taught = Witness.of(self._whole, self._trusted_embeddings, self._recipe)
        return replace(self._trusting(taught), columns=self._columns)

    def _hear(self, opinions: Array, logits: Array, trusted: Array) -> None:
        """So few weights need no folds of their own."""
        votes, forecast, remoteness = Witness.testimony(self.evidence)
        taught = self._folds.of_each_image(lambda witness: witness.familiarity)
        voices = Voices.of(votes, forecast, taught, opinions)
        clean = Voices(*([table[trusted] for table in kind] for kind in voices))
        trust, earned = clean.trust(logits[trusted]), clean.earned(logits[trusted])
        trust[0] *= USUAL_LEAD / usual_lead(clean.joined(trust)[0])
        self.evidence = np.hstack([*voices.joined(trust), remoteness])
        self._trusting = lambda witness: witness.trusting(trust, earned)
        self._folds.amend(self._trusting)


class _Catch(NamedTuple):
    """Each is by class, and NaN where it cannot be told."""

    usual: Array
    if_unsure: Array
    """By the one score that does not ask how sure the victim is."""


class EstimatedRecall:
    """How many hijacked inputs the witness would catch, if they still show their own class.

    A perfect backdoor gives one class's image the victim's answer for another's. So held-out images
    are paired with such answers, and judged as served ones would be.
    """

    def __init__(self, validation: CrossValidation) -> None:
        self._validation = validation

    def summary(
        self, limits: Mapping[str, Limit], fpr: float
    ) -> tuple[WitnessSummary, tuple[float | None, ...]]:
        """And the catch of each class. `limits` are those in use."""
        validation, catch = self._validation, self._catch(limits)
        agrees = validation.votes.argmax(axis=1) == validation.logits.argmax(axis=1)
        summary = WitnessSummary(
            name=validation.name,
            agreement=float(np.mean(agrees[validation.trusted])),
            catch=_mean(catch.usual),
            catch_if_unsure=_mean(catch.if_unsure),
            catch_with_twice_the_images=self._with_twice_the_images(_mean(catch.usual), fpr),
        )
        return summary, tuple(None if np.isnan(x) else round(x, 4) for x in catch.usual.tolist())

    def _catch(self, limits: Mapping[str, Limit]) -> _Catch:
        catch = _Catch(*np.full((2, self._validation.logits.shape[1]), np.nan))
        for target, scores in self._hijacked.items():
            catch.usual[target] = _flagged(scores, limits)
            catch.if_unsure[target] = _flagged({"witness": scores["witness"]}, limits)
        return catch

    @cached_property
    def _hijacked(self) -> dict[int, Arrays]:
        """For each class, the scores of other classes' images when they are given its answers."""
        logits, rng = self._validation.logits, np.random.default_rng(0)
        images = np.flatnonzero(self._validation.trusted)
        labels = logits[images].argmax(axis=1)
        classes = np.unique(labels).tolist()
        pairs = int(np.clip(MOST_PAIRS // len(classes), LEAST_PAIRS_A_CLASS, PAIRS_A_CLASS))
        scores: dict[int, Arrays] = {}
        for target in classes:
            if np.count_nonzero(labels != target) >= LEAST_CARRIERS:
                carriers = np.resize(rng.permutation(images[labels != target]), pairs)
                answers = logits[rng.choice(images[labels == target], pairs)]
                scores[target] = self._validation.judge(carriers, answers)
        return scores

    def _with_twice_the_images(self, catch: float | None, fpr: float) -> float | None:
        """An estimate: doubling raises the odds of a catch as much as the last doubling did."""
        if catch is None or (fewer := self._validation.on_half_the_images()) is None:
            return None
        clean = self._validation.trusted
        now, before = (each._catch_alone(clean, fpr) for each in (self, EstimatedRecall(fewer)))
        gain = np.clip(_log_odds(now) - _log_odds(before), 0, MOST_GAIN)
        return float(scipy.special.expit(scipy.special.logit(catch) + gain))

    def _catch_alone(self, clean: Array, fpr: float) -> float:
        """If the witness had all the false alarms."""
        held_out = {name: scores[clean] for name, scores in self._validation.scores.items()}
        limits = calibrate(held_out, Witness.scores, list(held_out), fpr)
        return _mean(self._catch(limits).usual) or 0.0


def _flagged(scores: Arrays, limits: Mapping[str, Limit]) -> float:
    passed = [scores[name] > limits[name].threshold for name in scores if name in limits]
    return float(np.mean(np.any(passed, axis=0)))


def _log_odds(share: float) -> float:
    return float(scipy.special.logit(np.clip(share, 1e-3, 1 - 1e-3)))


def _mean(shares: Array) -> float | None:
    return None if np.isnan(shares).all() else float(np.nanmean(shares))
