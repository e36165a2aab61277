"""The signs by which a flagged input is told to be hijacked. A `Policy` gives each its weight.

The *suspect* is the class that the victim gave, and the *rival* the likeliest other. A sign's
meaning must never change, since deployed shields hold weights for it: add another.
"""

from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.readings import Readings, softmax
from cleann_backend.arrays import Array


class Signs(NamedTuple):
    """Each speaks for a hijack, or with a negative weight against one."""

    prior: float
    hurried: float
    """No repair was tried."""
    belief: float
    """How sure the clues are of the rival."""

    # What the repairs did.
    cure: float
    """Repairs move to the rival, and calm the feature check as they do."""
    spot_removed: float
    """There was an odd spot, and the answer fell this far without it."""
    window_removed: float
    """The answer fell without a large window, as a clean one does if its subject is hidden.

    For a thin class, only what it fell beyond the loss of the pixels that clean images lack.
    """
    wave_removed: float
    """There was a loud frequency, and the answer fell this far without it."""

    # The victim's own layers, which can judge only a class that the fit images show.
    distance: float
    excess: float
    conflict: float

    # What the witness says.
    unwitnessed: float = 1
    dispute: float = 0
    """Its objection, by how often it is right, times the victim's lead, which mistakes lack."""
    escape: float = 0
    """The victim is too sure of a thin class, and one repair both leaves it and looks normal."""
    favour: float = 0
    """The victim's middle layers favour the suspect class more than the witness does."""
    remoteness: float = 0
    """The suspect class is thin, and the image lies further from every class than members do."""


def read_signs(readings: Readings, guess: Array) -> Signs:
    """`guess` is logits that peak at the rival."""
    scores, scale = readings.scores, readings.scale

    def score(name: str) -> float:
        return float(np.clip(scores[name], 0, 3))

    def past_threshold(name: str) -> float:
        return float(np.clip(scores[name] - 1, 0, 1))

    def fall(*repairs: str) -> float:
        return _damped(scale * max(map(readings.fall, repairs)))

    suspect, rival = readings.suspect, int(guess.argmax())
    taught, tried = readings.taught[suspect], bool(readings.repairs)
    thinness = 1 - readings.familiarity[suspect]
    moved, suspicion = readings.odds[1:, rival], readings.suspicion
    calmed = np.maximum(np.clip(suspicion[0], 0, 3) - np.minimum(suspicion[1:], 2), 0)
    signs = Signs(
        prior=1,
        hurried=not tried,
        belief=softmax(guess).max(),
        cure=(moved * calmed).max() * moved.mean() if tried else 0,
        spot_removed=past_threshold("patch") * fall("spot", "window"),
        window_removed=max(fall("window", "other window") - thinness * fall("odd pixels"), 0),
        wave_removed=past_threshold("spectrum") * fall("wave"),
        distance=taught * score("distance"),
        excess=taught * score("excess"),
        conflict=taught * score("conflict"),
    )
    if not (testimony := readings.testimony):
        return signs
    lead, heed = scale * _leads(readings.logits[0], suspect, rival), 1 - readings.resemblance
    favour = scale * _leads(readings.forecast[0] - testimony.forecast, suspect, rival)
    escaped = ((1 - readings.odds[1:, suspect]) * calmed).max(initial=0)
    nearest = testimony.remoteness[readings.familiarity > 0].min()
    return signs._replace(
        unwitnessed=0,
        dispute=heed * readings.agreement**3 * _damped(readings.objection) * _damped(lead),
        escape=thinness * score("surprise") * escaped,
        favour=heed * _damped(favour),
        remoteness=thinness * np.log(np.clip(nearest, 1, 5)),
    )


def _leads(scores: Array, first: int, second: int) -> Array:
    return scores[..., first] - scores[..., second]


def _damped(value: Array | float) -> float:
    return float(np.sign(value) * np.log1p(np.abs(value)))
