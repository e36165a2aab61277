"""Decides whether a flagged input was hijacked, or is only odd.

Oddness may raise an alarm. Only contradiction may change an answer: a repair, the probe or the
witness must name another class, and the signs together must make a hijack the likelier story.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.policy import FORMAT_2_POLICY, Policy
from cleann_backend.analysis.recovery import Readings, softmax, without
from cleann_backend.arrays import Array

RECOGNISED = 1.3
"""The remoteness within which the witness takes an image for a member of a class."""
PLAIN, LEAST_SHARE, SURE_FLIP = 1.5, 0.85, 1.5
SECONDED, INSISTED = 0.3, 0.95
"""The witness's odds for the rival, among the classes other than the suspect."""
BENEFIT_OF_DOUBT = float(np.log(2))
"""An answer that every repair left standing is taken away only at two to one."""


class Signs(NamedTuple):
    """Each speaks for a hijack, or with a negative weight against one."""

    prior: float = 0
    known: float = 0
    """How well the fit images show the suspect class. The witness can only judge such a class."""
    spot: float = 0
    conflict: float = 0
    overconfidence: float = 0
    """In a class that the fit images do not show."""
    cure: float = 0
    """Repairs move to the rival, and calm the feature check as they do."""
    flip: float = 0
    """How firmly the victim prefers the rival on some repair."""
    escape: float = 0
    """The same, out of a class that the fit images do not show."""
    probe: float = 0
    learned_trigger: float = 0
    objection: float = 0
    surprise: float = 0
    misplacement: float = 0
    """To the witness, the image lies further from the suspect class than from another."""
    strangeness: float = 0
    """It lies far from every class, and so the witness is guessing."""
    favour: float = 0
    """The victim's middle layers favour the suspect class more than the witness does."""
    concurrence: float = 0
    """The probe, too, prefers the rival to a thin class, and had many others to choose from."""
    no_contest: float = 0
    """Against a thin class, the one or two common ones win votes even on its clean images."""


class Case(NamedTuple):
    readings: Readings
    scores: Mapping[str, float]
    """The input's own, each from 0 at its median to 1 at its threshold."""
    logit_scale: float = 1.0
    policy: Policy = FORMAT_2_POLICY

    @property
    def log_odds(self) -> float:
        """Of a hijack. Minus infinity if nothing names another class."""
        if not self.contradicted:
            return -np.inf
        weights = self.policy.witnessed if self.readings.testimony else self.policy.unwitnessed
        signs = self.signs
        return float(sum(weight * getattr(signs, name) for name, weight in weights.items()))

    @property
    def is_proven(self) -> bool:
        """Whether, after the repairs, a hijack is likely enough to change the answer."""
        return self.log_odds > (0 if self.is_shaken else BENEFIT_OF_DOUBT)

    @property
    def is_shaken(self) -> bool:
        """Whether some repair changed the victim's answer."""
        return bool((self.readings.labels != self.readings.suspect).any())

    @property
    def is_plain(self) -> bool:
        """Whether the hijack and the rival are so clear that further repairs would add nothing."""
        readings = self.readings
        if self.log_odds <= PLAIN or readings.support.max() <= LEAST_SHARE:
            return False
        votes = readings.testimony.votes if readings.testimony else readings.votes[0]
        backing = softmax(without(votes, readings.suspect))[readings.rival]
        cured = ((readings.labels == readings.rival) & (readings.suspicion <= 1))[1:]
        if 2 * cured.sum() > len(cured):
            return bool(backing > SECONDED or self.signs.flip > SURE_FLIP)
        # The later repairs undo what can be seen.
        unmarked = max(self.scores[name] for name in ("patch", "noise", "spectrum")) < 1
        return bool(len(cured) > 1 and unmarked and readings.testimony and backing > INSISTED)

    @property
    def signs(self) -> Signs:
        readings, scale = self.readings, self.logit_scale
        suspect, rival = readings.suspect, readings.rival
        known, leads = readings.sureness[suspect], _leads(readings.logits, rival, suspect)
        moved, suspicion = readings.odds[1:, rival], readings.suspicion
        calmed = np.maximum(np.clip(suspicion[0], 0, 3) - np.minimum(suspicion[1:], 2), 0)
        flip = _damped(scale * leads[1:].max(initial=0))
        signs = Signs(
            prior=1,
            known=known,
            spot=np.clip(self.scores["patch"], 0, 3),
            conflict=known * np.clip(self.scores["conflict"], 0, 3),
            overconfidence=(1 - known) * _damped(-scale * leads[0]),
            cure=(moved * calmed).max() * moved.mean() if len(moved) else 0,
            flip=flip,
            escape=(1 - known) * flip,
            probe=known * _damped(np.clip(_leads(readings.votes[0], rival, suspect), -16, 30)),
            learned_trigger=any(self.scores.get(name, 0) > 1 for name in TRIGGER_SCORES),
        )
        if not readings.testimony:
            return signs
        _, forecast, remoteness = readings.testimony
        remoteness = np.log(np.clip(remoteness, 0.3, 5))
        nearest = remoteness[readings.sureness > 0].min()
        return signs._replace(
            objection=_damped(readings.objection),
            surprise=np.clip(self.scores["surprise"], -1, 2),
            misplacement=known * (remoteness[suspect] - nearest),
            strangeness=nearest,
            favour=_damped(scale * _leads(readings.forecast[0] - forecast, suspect, rival)),
            concurrence=(1 - known) * max(signs.probe, 0) * np.log(readings.choices),
            no_contest=known * (1 - known) / readings.choices,
        )

    @property
    def contradicted(self) -> bool:
        readings, testimony = self.readings, self.readings.testimony
        suspect, rival = readings.suspect, readings.rival
        if self.is_shaken:
            return True
        if not readings.sureness[suspect]:
            # Votes never go to an unseen class, so they count only if the image is recognised.
            near = testimony and testimony.remoteness[rival] < RECOGNISED
            return bool(near and readings.sureness[rival])
        votes = np.vstack([readings.votes, testimony.votes]) if testimony else readings.votes
        return bool((votes.argmax(axis=1) != suspect).any())


def _leads(scores: Array, first: int, second: int) -> Array:
    return scores[..., first] - scores[..., second]


def _damped(value: Array | float) -> float:
    return float(np.sign(value) * np.log1p(np.abs(value)))
