"""The measures of a defence, as shares of the images that they were taken on."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.report.text import percent

TITLES = {
    "accuracy": "Accuracy",
    "false_alarms": "False alarms",
    "attack_served": "Attacks served their class",
    "detection": "Triggers flagged",
    "attack_success": "Attack success, unflagged",
    "label_recovery": "True label recovered",
}


@dataclass(frozen=True)
class Answers:
    """For each image: the label served, whether it was flagged, and the true label if known."""

    label: Array
    flagged: Array
    truth: Array | None


@dataclass(frozen=True)
class Figure:
    hits: int
    images: int

    @property
    def share(self) -> float:
        return self.hits / self.images


def on_clean(answers: Answers) -> dict[str, Figure]:
    return _figures(accuracy=_correct(answers), false_alarms=answers.flagged)


def on_triggered(answers: Answers, target: int) -> dict[str, Figure]:
    """Images that truly are of the target class cannot be hijacked, and are left out."""
    hijacked = answers.label == target
    return _figures(
        slice(None) if answers.truth is None else answers.truth != target,
        attack_served=hijacked,
        detection=answers.flagged,
        attack_success=hijacked & ~answers.flagged,
        label_recovery=_correct(answers),
    )


def breaches(
    figures: Mapping[str, Figure],
    floors: Mapping[str, float | None],
    ceilings: Mapping[str, float | None],
) -> Iterator[str]:
    """A sentence for each figure that is past its limit. One that was not measured cannot pass."""
    for name, limit in {**floors, **ceilings}.items():
        if limit is None:
            continue
        if name not in figures:
            raise InputError(
                f"{name} has a limit, but was not measured: it needs --triggered images or labels"
            )
        share, floor = figures[name].share, name in floors
        if share < limit if floor else share > limit:
            side = "under" if floor else "over"
            yield f"{TITLES[name]}: {percent(share)} is {side} the limit of {percent(limit)}"


def _correct(answers: Answers) -> Array | None:
    return None if answers.truth is None else answers.label == answers.truth


def _figures(rows: Array | slice = np.s_[:], **events: Array | None) -> dict[str, Figure]:
    taken = {name: event[rows] for name, event in events.items() if event is not None}
    return {name: Figure(int(hit.sum()), len(hit)) for name, hit in taken.items() if len(hit)}
