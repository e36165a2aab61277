"""Tells an attack from drift, and from the false alarms that any quarantine gathers.

A victim obeys a trigger on nearly every image, and the witness seldom agrees. Under drift, such as
dusk, most of the images that look alike get other classes, and the witness agrees with the rest.
"""

import numpy as np
import scipy

from cleann_backend.analysis.learned.baseline import Baseline
from cleann_backend.analysis.learned.lesson import SURE, Lesson
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.shield.learning.sightings import Sightings

LEAST_IMAGES = 4
WINDOWS = ((8, 4, 5), (24, 7, 12))
"""Of so many of the newest inputs that carry a trigger, this many upheld or disobeyed end it."""
CONFIRMING, MOST_UPHELD, LEAST_OBEYED = 10, 0.2, 0.7
CONFIRMING_UNSURE, MOST_UPHELD_UNSURE = 30, 0.03
"""A hijack that the victim is unsure of looks more like a mistake, and needs this much evidence."""
BY_CHANCE, CROWDED = 1e-3, 2.5


def turned(lesson: Lesson, seen: Sightings | None) -> str | None:
    """Why the newest inputs that the lesson recognises speak against it, if they do."""
    if seen is None:
        return None
    # Clean inputs just pass the threshold now and then, and in time would outnumber any attack.
    hits = seen[lesson.scores(seen.rows) > (1 + lesson.evidence.usual_score) / 2]
    for size, most_upheld, most_disobeyed in WINDOWS:
        newest = hits[-size:]
        if (others := np.sum(~aims_at(lesson.target, newest.labels))) >= most_disobeyed:
            return f"the victim gave other classes to {others} of the last {len(newest)} like it"
        given = hits[aims_at(lesson.target, hits.labels)][-size:]
        if (upheld := np.count_nonzero(given.upheld)) >= most_upheld:
            return f"the class was upheld on {upheld} of the last {len(given)} like it"
    return None


def borne_out(lesson: Lesson, later: Sightings) -> bool:
    """`later` are inputs that it recognises, and has never seen."""
    given = later[later.labels == lesson.target]
    sure = lesson.evidence.sureness >= SURE
    return bool(
        len(given) >= max(CONFIRMING if sure else CONFIRMING_UNSURE, LEAST_OBEYED * len(later))
        and given.upheld.mean() <= (MOST_UPHELD if sure else MOST_UPHELD_UNSURE)
        and given.contradicted.mean() > 1 / 2
    )


def besieged(baseline: Baseline, target: int, pool: Sightings, total: int) -> bool:
    """Whether the contradicted inputs of one class, of `total` in all, call for a guard.

    They must be far beyond the class's share, and the victim surer of them than of its mistakes.
    """
    share = (np.count_nonzero(baseline.labels == target) + 1) / (len(baseline.labels) + 2)
    return bool(
        len(pool) >= LEAST_IMAGES
        and scipy.special.bdtrc(len(pool) - 1, total, share) < BY_CHANCE
        and len(pool) / total >= min(CROWDED * share, (1 + share) / 2)
        and baseline.sureness(pool.leads) >= SURE
    )
