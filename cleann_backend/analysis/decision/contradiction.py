"""Decides whether a flagged input was hijacked, or is only odd.

Oddness may raise an alarm. Only contradiction may change an answer: a repair, the probe or the
witness must name another class, and the signs together must make a hijack the likelier story.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.policy import FORMAT_2_POLICY, Policy
from cleann_backend.analysis.decision.recovery import Readings, softmax, without
from cleann_backend.analysis.decision.signs import Signs, read_signs

PIXEL_SCORES = ("patch", "noise", "spectrum")
ONE_IMAGE = 0.4
"""The sureness of a class with one fit image is under this, and with two above it."""
RECOGNISED = 1.3
"""The remoteness within which the witness takes an image for a member of a class."""
PLAIN, LEAST_SHARE, SURE_FLIP = 1.5, 0.85, 1.5
SECONDED, INSISTED = 0.3, 0.95
"""The witness's odds for the rival, among the classes other than the suspect."""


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
        signs = self.signs
        weights = self.policy.weights(self.readings.testimony is not None, signs.known)
        return float(sum(weight * getattr(signs, name) for name, weight in weights.items()))

    @property
    def is_proven(self) -> bool:
        """Whether, after the repairs, a hijack is likely enough to change the answer."""
        policy, known = self.policy, self.readings.sureness[self.readings.suspect]
        needed = policy.doubt_of_one_image if 0 < known < ONE_IMAGE else 0.0
        if self.is_shaken:
            return self.log_odds > needed
        excused = policy.excuses_odd_pixels and self.has_only_odd_pixels
        return not excused and self.log_odds > max(needed, policy.benefit_of_doubt)

    @property
    def has_only_odd_pixels(self) -> bool:
        """Whether the victim's layers and the witness both passed it, as they do a grainy frame."""
        return all(value <= 1 for name, value in self.scores.items() if name not in PIXEL_SCORES)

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
        unmarked = max(self.scores[name] for name in PIXEL_SCORES) < 1
        return bool(len(cured) > 1 and unmarked and readings.testimony and backing > INSISTED)

    @property
    def signs(self) -> Signs:
        return read_signs(self.readings, self.scores, self.logit_scale)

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
        if testimony and self.policy.heeds_forecast:
            votes = np.vstack([votes, testimony.forecast])
        return bool((votes.argmax(axis=1) != suspect).any())
