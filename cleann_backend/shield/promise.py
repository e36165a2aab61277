"""How many hijacked inputs the witness would catch, if they still show their own class.

A perfect backdoor gives one class's image the victim's answer for another's. So held-out images
are paired with such answers, and judged as served ones would be.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from cleann_backend.analysis.calibration import Limit, calibrate
from cleann_backend.analysis.detectors import Witness
from cleann_backend.arrays import Array, Arrays
from cleann_backend.shield.hearing import Hearing
from cleann_backend.stages.summary import WitnessSummary

MOST_PAIRS, PAIRS_A_CLASS, LEAST_PAIRS_A_CLASS = 20_000, 1000, 40
LEAST_CARRIERS = 10
MOST_GAIN = float(np.log(2))
"""Twice the images are never taken to do more than double the odds of a catch."""


class _Catch(NamedTuple):
    """Each is by class, and NaN where it cannot be told."""

    usual: Array
    if_unsure: Array
    """By the one score that does not ask how sure the victim is."""


class Promise:
    def __init__(self, hearing: Hearing) -> None:
        self._hearing = hearing

    def summary(
        self, limits: Mapping[str, Limit], fpr: float
    ) -> tuple[WitnessSummary, tuple[float | None, ...]]:
        """And the catch of each class. `limits` are those in use."""
        hearing, catch = self._hearing, self._catch(limits)
        agrees = hearing.votes.argmax(axis=1) == hearing.logits.argmax(axis=1)
        summary = WitnessSummary(
            name=hearing.name,
            agreement=float(np.mean(agrees[hearing.trusted])),
            catch=_mean(catch.usual),
            catch_if_unsure=_mean(catch.if_unsure),
            catch_with_twice_the_images=self._with_twice_the_images(_mean(catch.usual), fpr),
        )
        return summary, tuple(None if np.isnan(x) else round(x, 4) for x in catch.usual.tolist())

    def _catch(self, limits: Mapping[str, Limit]) -> _Catch:
        catch = _Catch(*np.full((2, self._hearing.logits.shape[1]), np.nan))
        for target, scores in self._hijacked.items():
            catch.usual[target] = _flagged(scores, limits)
            catch.if_unsure[target] = _flagged({"witness": scores["witness"]}, limits)
        return catch

    @cached_property
    def _hijacked(self) -> dict[int, Arrays]:
        """For each class, the scores of other classes' images when they are given its answers."""
        logits, rng = self._hearing.logits, np.random.default_rng(0)
        images = np.flatnonzero(self._hearing.trusted)
        labels = logits[images].argmax(axis=1)
        classes = np.unique(labels).tolist()
        pairs = int(np.clip(MOST_PAIRS // len(classes), LEAST_PAIRS_A_CLASS, PAIRS_A_CLASS))
        scores: dict[int, Arrays] = {}
        for target in classes:
            if np.count_nonzero(labels != target) >= LEAST_CARRIERS:
                carriers = np.resize(rng.permutation(images[labels != target]), pairs)
                answers = logits[rng.choice(images[labels == target], pairs)]
                scores[target] = self._hearing.judge(carriers, answers)
        return scores

    def _with_twice_the_images(self, catch: float | None, fpr: float) -> float | None:
        """An estimate: doubling raises the odds of a catch as much as the last doubling did."""
        if catch is None or (fewer := self._hearing.on_half_the_images()) is None:
            return None
        clean = self._hearing.trusted
        now, before = (each._catch_alone(clean, fpr) for each in (self, Promise(fewer)))
        gain = np.clip(_log_odds(now) - _log_odds(before), 0, MOST_GAIN)
        return float(scipy.special.expit(scipy.special.logit(catch) + gain))

    def _catch_alone(self, clean: Array, fpr: float) -> float:
        """If the witness had all the false alarms."""
        held_out = {name: scores[clean] for name, scores in self._hearing.scores.items()}
        limits = calibrate(held_out, Witness.scores, list(held_out), fpr)
        return _mean(self._catch(limits).usual) or 0.0


def _flagged(scores: Arrays, limits: Mapping[str, Limit]) -> float:
    passed = [scores[name] > limits[name].threshold for name in scores if name in limits]
    return float(np.mean(np.any(passed, axis=0)))


def _log_odds(share: float) -> float:
    return float(scipy.special.logit(np.clip(share, 1e-3, 1 - 1e-3)))


def _mean(shares: Array) -> float | None:
    return None if np.isnan(shares).all() else float(np.nanmean(shares))
