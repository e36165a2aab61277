"""How many hijacked inputs the witness would catch, whatever the supplier built.

A perfect backdoor gives one class's image the victim's answer for another's. So held-out images
are paired with such answers, and judged as served ones would be.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.calibration import Limit, calibrate
from cleann_backend.analysis.detectors import Recipe, Witness
from cleann_backend.analysis.linear import Moments
from cleann_backend.analysis.panel import Panel
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.crossfit import Folds
from cleann_backend.shield.survey import Survey
from cleann_backend.stages.summary import WitnessSummary

MOST_PAIRS, PAIRS_A_CLASS, LEAST_PAIRS_A_CLASS = 20_000, 1000, 40
LEAST_CARRIERS = 10
FOLDS_FOR_HALF = 4


class _Catch(NamedTuple):
    """Each is by class, and NaN where it cannot be told."""

    usual: Array
    if_unsure: Array
    """By the one score that does not ask how sure the victim is."""


class Hearing:
    """The witness's evidence on each fit image, from fits that left that image out."""

    def __init__(self, survey: Survey, trusted: Array, recipe: Recipe, folds: int) -> None:
        self._survey, self._trusted, self._recipe = survey, trusted, recipe
        views = survey.samples["view"]
        self._whole = views[trusted[views.sources]].moments()

        def fit(kept: Array) -> Panel:
            out = views[(trusted & ~kept)[views.sources]]
            moments = self._whole - Moments.of(out.values, out.logits, out.sources)
            return Panel([Witness.of(moments, views[: len(kept)][kept], recipe)])

        self._folds = Folds([Witness], survey, trusted, recipe, folds, fit)
        self._evidence = self._folds.own_evidence()
        self.scores = self._folds.judge(np.arange(len(trusted)), self._evidence, survey.logits)

    def witness(self) -> Witness:
        """Fitted on all the images."""
        views = self._survey.samples["view"]
        return Witness.of(self._whole, views[self._trusted[views.sources]], self._recipe)

    def summary(
        self, name: str, limits: Mapping[str, Limit], fpr: float
    ) -> tuple[WitnessSummary, tuple[float | None, ...]]:
        """And the catch of each class. `limits` are those in use."""
        labels, catch = self._survey.logits.argmax(axis=1), self._catch(limits)
        votes = Witness.testimony(self._evidence).votes
        summary = WitnessSummary(
            name=name,
            agreement=float(np.mean((votes.argmax(axis=1) == labels)[self._trusted])),
            catch=_mean(catch.usual),
            catch_if_unsure=_mean(catch.if_unsure),
            catch_with_twice_the_images=self._with_twice_the_images(_mean(catch.usual), fpr),
        )
        return summary, tuple(None if np.isnan(x) else round(x, 4) for x in catch.usual.tolist())

    def _catch(self, limits: Mapping[str, Limit]) -> _Catch:
        catch = _Catch(*np.full((2, self._survey.logits.shape[1]), np.nan))
        for target, scores in self._hijacked.items():
            catch.usual[target] = _flagged(scores, limits)
            catch.if_unsure[target] = _flagged({"witness": scores["witness"]}, limits)
        return catch

    @cached_property
    def _hijacked(self) -> dict[int, Arrays]:
        """For each class, the scores of other classes' images when they are given its answers."""
        logits, rng = self._survey.logits, np.random.default_rng(0)
        images = np.flatnonzero(self._trusted)
        labels = logits[images].argmax(axis=1)
        classes = np.unique(labels).tolist()
        pairs = int(np.clip(MOST_PAIRS // len(classes), LEAST_PAIRS_A_CLASS, PAIRS_A_CLASS))
        scores: dict[int, Arrays] = {}
        for target in classes:
            if np.count_nonzero(labels != target) >= LEAST_CARRIERS:
                carriers = np.resize(rng.permutation(images[labels != target]), pairs)
                answers = logits[rng.choice(images[labels == target], pairs)]
                scores[target] = self._folds.judge(carriers, self._evidence[carriers], answers)
        return scores

    def _with_twice_the_images(self, catch: float | None, fpr: float) -> float | None:
        """An estimate: doubling cuts the misses by the same factor as the last doubling did."""
        views, rng = self._survey.samples["view"], self._recipe.rng
        if catch is None or views.more:
            return None
        half = self._trusted & (rng.permutation(len(self._trusted)) % 2 == 0)
        fewer = Hearing(self._survey, half, self._recipe, FOLDS_FOR_HALF)
        now, before = (1 - each._catch_alone(self._trusted, fpr) for each in (self, fewer))
        return 1 - (1 - catch) * min(now / max(before, 1e-3), 1)

    def _catch_alone(self, clean: Array, fpr: float) -> float:
        """If the witness had all the false alarms."""
        held_out = {name: scores[clean] for name, scores in self.scores.items()}
        limits = calibrate(held_out, Witness.scores, list(held_out), fpr)
        return _mean(self._catch(limits).usual) or 0.0


def _flagged(scores: Arrays, limits: Mapping[str, Limit]) -> float:
    passed = [scores[name] > limits[name].threshold for name in scores if name in limits]
    return float(np.mean(np.any(passed, axis=0)))


def _mean(shares: Array) -> float | None:
    return None if np.isnan(shares).all() else float(np.nanmean(shares))
