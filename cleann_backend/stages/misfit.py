"""Finds a stand-in for an input whose pixels are scaled otherwise than the fit images' were.

Either the fit or the client is wrong, and one input cannot say which. The detectors know only the
fitted range, so they judge a copy in that range to which the victim gives the same class.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.arrays import Array, Arrays
from cleann_backend.images.convert import black_and_white
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.images.scalings import USUAL_SCALINGS
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import from_planes, to_labels, to_logits, to_planes
from cleann_backend.stages.judge import SCORE, Judge
from cleann_backend.stages.tones import tones_of
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT

MISFIT = "misfit"
"""Which rows have a stand-in. A batch with none lacks this tensor."""
_PREFIX = "stand-in's "
MARGIN, LEAST_SPAN = 0.1, 0.02
"""Of the fitted range. Values from 0 to 1 lie inside one of 0 to 255, but span too little."""
LEAST_OUTSIDE = 0.05
"""The share of the picture's detail that must lie beyond the margin. Stray values carry none."""
PLAIN_TO_SEE = ("patch", "noise", "spectrum")
"""These scores hold for a copy even if the victim makes no sense of the fitted range."""


def with_stand_ins(tensors: Arrays, stand_ins: Mapping[int, Arrays]) -> Arrays:
    """They travel beside the inputs' own tensors, which clients and the quarantine still need."""
    made = {name: tensors[name].copy() for name in tensors.keys() & stand_ins[min(stand_ins)]}
    for row, stand_in in stand_ins.items():
        for name, values in made.items():
            values[row] = stand_in[name][0]
    misfits = np.isin(np.arange(len(tensors[INPUT])), list(stand_ins))
    return {**tensors, MISFIT: misfits} | {_PREFIX + name: values for name, values in made.items()}


def as_judged(tensors: Arrays) -> Arrays:
    """With each misfit's tensors replaced by its stand-in's."""
    return {name: tensors.get(_PREFIX + name, values) for name, values in tensors.items()}


class StandIns:
    def __init__(
        self, blueprint: Blueprint, judge: Judge, examine: Callable[[Arrays], Arrays]
    ) -> None:
        """`examine` takes an image through every stage, as far as its `SCORE`."""
        self._spec, self._judge, self._examine = blueprint.victim.spec, judge, examine
        self._tones = tones_of(blueprint.pixels, blueprint.config.preprocess, self._spec)
        channels = len(self._tones.low)
        usual = (
            black_and_white(Preprocess(**steps), np.dtype(np.float32), channels)[..., None, None]
            for steps in USUAL_SCALINGS.values()
            if len(steps.get("mean", ())) in (0, 1, channels)
        )
        self._usual_ends = sorted(usual, key=lambda ends: np.ptp(ends, axis=0).mean())

    def __call__(self, own: Arrays) -> Arrays | None:
        """The scored tensors of one input's stand-in, or None if it is to be judged as it came."""
        [planes] = to_planes(own[INPUT], self._spec)
        if not self._is_scaled_otherwise(planes):
            return None
        label, tried, alike = to_labels(own[VICTIM_OUTPUT], self._spec), [], []
        for copy in self._copies(planes):
            given = {INPUT: from_planes(copy[None], self._spec, own[INPUT].shape[1:])}
            tried.append(found := self._examine(given))
            if to_labels(found[VICTIM_OUTPUT], self._spec) == label:
                alike.append(found)
                if found[SCORE] <= 1:
                    break
        if alike:
            return min(alike, key=lambda found: found[SCORE].item())
        # No copy gets its class, as when the fit is far off. Only a plain trigger counts then.
        if self._fails(own, TRIGGER_SCORES) or all(self._fails(t, PLAIN_TO_SEE) for t in tried):
            return None
        return {**tried[0], SCORE: np.zeros(1, np.float32)}

    def _is_scaled_otherwise(self, planes: Array) -> bool:
        tones, detail = self._tones, np.diff(planes) != 0
        if not (np.isfinite(planes).all() and detail.any()):
            return False
        narrow = np.ptp(planes, axis=(1, 2)) < LEAST_SPAN * tones.range.ravel()
        outside = _beyond(planes, tones.low, tones.high)
        return bool(
            narrow.all() or np.mean((outside[..., 1:] & outside[..., :-1])[detail]) >= LEAST_OUTSIDE
        )

    def _copies(self, planes: Array) -> Iterator[Array]:
        """By the narrowest usual scaling that holds its values, by its own ends, and clipped."""
        tones = self._tones
        usual = [ends for ends in self._usual_ends if not _beyond(planes, *ends).any()]
        for black, white in *usual[:1], np.array([planes.min(), planes.max()], np.float64):
            yield tones.clip(tones.low + (planes - black) / (white - black) * tones.range)
        yield tones.clip(planes)

    def _fails(self, tensors: Arrays, names: tuple[str, ...]) -> bool:
        scores = self._judge.scaled(tensors, to_logits(tensors[VICTIM_OUTPUT], self._spec))
        return any(scores[name][0] > 1 for name in names if name in scores)


def _beyond(planes: Array, black: Array, white: Array) -> Array:
    margin = MARGIN * (white - black)
    return np.logical_or(planes < black - margin, planes > white + margin)
