"""What a shield remembers of its fit images, so that it can later learn a trigger against them.

It holds no image. Every threshold of a lesson comes from here, and none from an attacker's input.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from cleann_backend.analysis.algebra.sparse import signed_roots
from cleann_backend.analysis.calibration import calibrate
from cleann_backend.analysis.detectors.opinion import USUAL_LEAD
from cleann_backend.analysis.learned.trigger import ANY_CLASS
from cleann_backend.arrays import Array

MOST_ROWS = 1000
LARGEST_ROOT = 6e4
"""Within float16, in which rows are stored."""
SHRINKAGE, LEAST_SPREAD = 0.1, 0.1
FALSE_ALARM_SHARE = 0.2
"""Of the shield's own rate, which each learned trigger may add to it."""
LEAST_CLASS = 5
"""With fewer fit images of a class, the witness has earned no say on it."""
GUARD_HARM = 0.005
"""The share of all answers that the guard of one class may make wrong, at most."""
UNSEEN, USUAL_OBJECTION = 2, 2.5
"""By chance, a class's fit images may lack this many that the witness wrongs, by this much."""
FALL_OFF = 5.0
"""Past its threshold, a discriminant's clean scores grow rarer by this many factors of e a unit."""
DOUBTED_SHARE = 0.15
"""Of a class's clean inputs: the most that a lesson could cost before it is confirmed."""
LEAST_OBJECTION = 0.05


def layer_rows(layers: Array) -> Array:
    """Square roots, which keep a few strong channels from ruling."""
    return np.clip(np.nan_to_num(signed_roots(layers)), -LARGEST_ROOT, LARGEST_ROOT)


class Discriminant(NamedTuple):
    """Scores `layer_rows`: 0 for a usual clean image, and 1 at the threshold."""

    weights: Array
    bias: float
    held_out: Array
    """The score of each triggered row, by a discriminant that was fitted without it."""

    @property
    def recognised(self) -> float:
        return float(np.mean(self.held_out > 1))


@dataclass(frozen=True)
class Baseline:
    rows: Array
    """float16 `layer_rows` of the fit images."""
    groups: Array
    """[n, 2]: the first and last columns of each stretch of layers to try a discriminant on."""
    labels: Array
    leads: Array
    """The victim's answer for each row, and how far that led the next class."""
    objections: Array
    """The witness's score for each row, held out. Empty without a witness."""
    remotest: float
    """Few clean images lie further than this from every class that the witness knows."""
    copy_distance: float
    vouched: bool = False
    """The witness knows every class without its fit images, as it does with a second model."""

    def discriminant(self, triggered: Array, target: int, fpr: float) -> Discriminant:
        """Between these rows and the fit images, on the layers that tell them apart best."""
        rate = FALSE_ALARM_SHARE * fpr
        tried = (group.separate(triggered, self.labels == target, rate) for group in self._groups)
        return max(tried, key=lambda found: np.log(np.clip(found.held_out, 0.1, 3)).mean())

    def sureness(self, leads: Array) -> float:
        """The share of fit images on which the victim was less sure than it usually is here."""
        return float(np.mean(self.leads < np.median(leads)))

    def guard_margin(self, target: int, harm: float = GUARD_HARM) -> float:
        """The least objection at which the witness may take this class from any input.

        It may make a share `harm` of all answers wrong. Where that is less than the fit images can
        show, the margin comes from an exponential tail of the objections to every class.
        """
        if not self._is_heard(target):
            return np.inf
        members = self.labels == target
        order = np.argsort(-self.objections[members])
        objections, harms = self.objections[members][order], self._harms[members][order]
        allowed = harm * len(self.labels)
        spared = (harms * (objections > 0)).cumsum() > allowed
        usual = self.objections.sum() / max(np.count_nonzero(self.objections), 1)
        unseen = max(usual, USUAL_OBJECTION) * np.log(UNSEEN / allowed)
        return float(max(objections[spared].max(initial=LEAST_OBJECTION), unseen))

    def threshold(self, harm: float) -> float:
        """The score of a discriminant that a share `harm` of clean inputs pass in its own class.

        No fit image of that class passes 1, which shows only that about one in as many would.
        """
        return float(1 + max(-np.log(harm * len(self.labels)), 0) / FALL_OFF)

    def quiet_margin(self, target: int, fpr: float) -> float:
        """A guard's margin at which it raises hardly any false alarms."""
        objections = np.sort(self.objections[self.labels == target])[::-1]
        allowed = int(FALSE_ALARM_SHARE * fpr * len(self.labels))
        return float(objections[allowed:].max(initial=LEAST_OBJECTION))

    def doubt_margin(self, target: int) -> float:
        """The same, for an input that carries a learned trigger."""
        if not self._is_heard(target):
            return np.inf
        members = self.labels == target
        alike = self.objections[members] if members.sum() >= LEAST_CLASS else self.objections
        usual = np.quantile(alike, 1 - DOUBTED_SHARE)
        return min(max(float(usual), LEAST_OBJECTION), self.guard_margin(target))

    @cached_property
    def _harms(self) -> Array:
        """What overruling each answer would cost: 1 if it is surely right, under 0 if likely wrong.

        With no labels this is a rule of thumb. The surer the victim and the fainter the objection,
        the likelier the victim is right. A witness that often objects to sure answers is weak,
        and is never taken to be right.
        """
        ranks = self.leads.argsort().argsort() / len(self.leads)
        weakness = np.mean(self.objections[ranks >= 1 / 2] > 0)
        harms = 1 / 4 + 2 * ranks - self.objections / USUAL_LEAD
        return np.clip(harms, min(4 * weakness - 1 / 2, 1), 1)

    def _is_heard(self, target: int) -> bool:
        """Whether the witness can speak for this class."""
        known = self.vouched or np.count_nonzero(self.labels == target) >= LEAST_CLASS
        return bool(known and target != ANY_CLASS and len(self.objections))

    @cached_property
    def _groups(self) -> list["_Group"]:
        return [_Group(self.rows, slice(*columns)) for columns in self.groups.tolist()]


def layer_groups(taps: int, channels: tuple[int, ...]) -> Array:
    """The probe's taps; then of the layers that follow them, the early, the late, and all."""
    edges, third = taps + np.cumsum([0, *channels]), -(-len(channels) // 3)
    groups = {(0, taps), (taps, edges[third]), (edges[-third - 1], edges[-1]), (taps, edges[-1])}
    return np.array(sorted(group for group in groups if group[0] < group[1]), np.int64)


class _Group:
    """Solves in the space of the rows, which are far fewer than the columns."""

    def __init__(self, rows: Array, columns: slice) -> None:
        self._width, self._columns = rows.shape[1], columns
        clean = rows[:, columns].astype(np.float64)
        self._centre, spread = clean.mean(axis=0), clean.std(axis=0)
        self._spread = spread + LEAST_SPREAD * spread.mean() + 1e-9
        self._clean = clean = (clean - self._centre) / self._spread
        products = clean @ clean.T
        self._ridge = SHRINKAGE * np.trace(products) / clean.shape[1] + 1e-6

        self._inverse = scipy.linalg.inv(products + self._ridge * np.eye(len(clean)))
        # One less each row's leverage, its share of the mean included.
        self._kept = self._ridge * self._inverse.diagonal() - 1 / len(clean)

    def separate(self, triggered: Array, in_target: Array, rate: float) -> Discriminant:
        rows = (triggered[:, self._columns] - self._centre) / self._spread
        duals = self._inverse @ (self._clean @ rows.T)
        directions = (rows - duals.T @ self._clean) / self._ridge
        matches = rows @ directions.T
        held_out = (matches.sum(axis=1) - matches.diagonal()) / (len(rows) - 1)
        # Sherman and Morrison: each fit image's score, had it been left out of the covariance.
        clean = duals.mean(axis=1) / np.maximum(self._kept, 1e-9)
        scale = clean.std() + 1e-30
        limit = calibrate({"clean": clean / scale}, {"clean": 1}, ["clean"], rate)["clean"]
        usual = limit.usual * scale
        span = max(limit.threshold * scale, clean[in_target].max(initial=-np.inf)) - usual
        weights = np.zeros(self._width, np.float32)
        weights[self._columns] = directions.mean(axis=0) / self._spread / span
        bias = -weights[self._columns] @ self._centre - usual / span
        return Discriminant(weights, float(bias), (held_out - usual) / span)
