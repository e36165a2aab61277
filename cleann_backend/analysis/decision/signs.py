"""The signs by which a flagged input is told to be hijacked. A `Policy` gives each its weight.

The *suspect* is the class that the victim gave, and the *rival* the likeliest other. A sign's
meaning must never change, since deployed shields hold weights for it: add another.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.recovery import Readings
from cleann_backend.analysis.detectors import TRIGGER_SCORES
from cleann_backend.analysis.detectors.witness import HALF_SURE_AT
from cleann_backend.arrays import Array

HALF_PRACTISED_AT = 15


class Signs(NamedTuple):
    """Each speaks for a hijack, or with a negative weight against one."""

    prior: float = 0

    # What the repairs did.
    cure: float = 0
    """Repairs move to the rival, and calm the feature check as they do."""
    flip: float = 0
    """How firmly the victim prefers the rival on some repair."""
    escape: float = 0
    """The same, out of a class that the fit images do not show."""
    spot_escape: float = 0
    """That, by how odd the oddest spot is."""
    spot_removed: float = 0
    """There was an odd spot, and the answer fell this far without it."""
    window_removed: float = 0
    """The answer fell without a large window, as a clean one does if its subject is hidden."""
    wave_removed: float = 0
    """There was a loud frequency, and the answer fell this far without it."""
    unshaken: float = 0
    """No repair changed the answer, as none does when the victim sees a stored picture."""

    # What the victim's own layers say. Only a class that is `known` can be judged by them.
    known: float = 0
    """How well the fit images show the suspect class."""
    lead: float = 0
    """How firmly the victim prefers the suspect to the rival."""
    dissent: float = 0
    """That score, less where the probe had few other classes to choose from."""
    known_distance: float = 0
    known_excess: float = 0
    """These two are the scores of those names."""

    # What the witness says.
    objection: float = 0
    surprise: float = 0
    dispute: float = 0
    """Its objection, by its practice in the class, times the `lead`, which mistakes lack."""
    guessing: float = 0
    """The image lies further from every class than a member does."""
    favour: float = 0
    """The victim's middle layers favour the suspect class more than the witness does."""

    # Only shields of formats 1 and 2 weigh the rest.
    spot: float = 0
    conflict: float = 0
    overconfidence: float = 0
    """In a class that the fit images do not show."""
    probe: float = 0
    learned_trigger: float = 0
    strangeness: float = 0
    misplacement: float = 0
    """To the witness, the image lies further from the suspect class than from another."""
    concurrence: float = 0
    """The probe, too, prefers the rival to a thin class, and had many others to choose from."""
    no_contest: float = 0
    """Against a thin class, the one or two common ones win votes even on its clean images."""


def read_signs(readings: Readings, scores: Mapping[str, float], scale: float) -> Signs:
    """`scale` brings the victim's logits to a usual size."""

    def score(name: str) -> float:
        return float(np.clip(scores[name], 0, 3))

    def past_threshold(name: str) -> float:
        return float(np.clip(scores[name] - 1, 0, 1))

    def fall(*repairs: str) -> float:
        return _damped(scale * max(map(readings.fall, repairs)))

    suspect, rival = readings.suspect, readings.rival
    known, leads = readings.sureness[suspect], _leads(readings.logits, rival, suspect)
    moved, suspicion = readings.odds[1:, rival], readings.suspicion
    calmed = np.maximum(np.clip(suspicion[0], 0, 3) - np.minimum(suspicion[1:], 2), 0)
    flip, lead = _damped(scale * leads[1:].max(initial=0)), _damped(-scale * leads[0])
    signs = Signs(
        prior=1,
        cure=(moved * calmed).max() * moved.mean() if len(moved) else 0,
        flip=flip,
        escape=(1 - known) * flip,
        spot_escape=score("patch") * (1 - known) * flip,
        spot_removed=past_threshold("patch") * fall("spot", "window"),
        window_removed=fall("window", "other window"),
        wave_removed=past_threshold("spectrum") * fall("wave"),
        unshaken=len(moved) > 0 and (readings.labels == suspect).all(),
        known=known,
        lead=lead,
        dissent=(1 - 1 / readings.choices) * score("dissent"),
        known_distance=known * score("distance"),
        known_excess=known * score("excess"),
        spot=score("patch"),
        conflict=known * score("conflict"),
        overconfidence=(1 - known) * lead,
        probe=known * _damped(np.clip(_leads(readings.votes[0], rival, suspect), -16, 30)),
        learned_trigger=any(scores.get(name, 0) > 1 for name in TRIGGER_SCORES),
    )
    if not readings.testimony:
        return signs
    _, forecast, remoteness = readings.testimony
    remoteness = np.log(np.clip(remoteness, 0.3, 5))
    nearest = remoteness[readings.sureness > 0].min()
    objection, surprise = _damped(readings.objection), np.clip(scores["surprise"], -1, 2)
    images = HALF_SURE_AT * readings.relative_images[suspect]
    practice = images / (images + HALF_PRACTISED_AT)
    return signs._replace(
        dispute=practice * objection * lead,
        guessing=max(nearest, 0),
        favour=_damped(scale * _leads(readings.forecast[0] - forecast, suspect, rival)),
        objection=objection,
        surprise=surprise,
        strangeness=nearest,
        misplacement=known * (remoteness[suspect] - nearest),
        concurrence=(1 - known) * max(signs.probe, 0) * np.log(readings.choices),
        no_contest=known * (1 - known) / readings.choices,
    )


def _leads(scores: Array, first: int, second: int) -> Array:
    return scores[..., first] - scores[..., second]


def _damped(value: Array | float) -> float:
    return float(np.sign(value) * np.log1p(np.abs(value)))
