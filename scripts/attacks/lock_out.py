"""A shield under a running attack, which learns from what it flags with nobody's help."""

from contextlib import suppress

import numpy as np

from cleann_backend import InputError, Shield
from cleann_backend.arrays import Array, Record
from scripts.attacks.answers import answers

ROUND = 20
"""Requests that arrive between two chances to learn."""
GROWTH = 1.25
"""The quarantine is read again when it has grown so many times, which keeps the run short."""


class LockOut(Record):
    """Counts of attacks that the undefended victim obeys."""

    sent: int
    served: int
    """Those that were served the attacker's class."""
    last_served: int
    """The place of the last of those among all that were sent, from 1. It is 0 if there is none."""


def lock_out(
    shield: Shield, attacks: Array, targets: Array, clean: Array, rng: np.random.Generator
) -> tuple[LockOut, Shield]:
    """Send the attacks among the clean images. Also gives the shield as it was at the end."""
    order = rng.permutation(len(attacks) + len(clean))
    requests = np.concatenate([attacks, clean])[order]
    labels, flagged, read = np.empty_like(order), np.zeros(len(order), bool), 0
    for start in range(0, len(requests), ROUND):
        rows = slice(start, start + ROUND)
        answer = answers(shield, requests[rows])
        labels[rows], flagged[rows] = answer.label, answer.flagged
        if flagged.sum() > GROWTH * read:
            read = int(flagged.sum())
            with suppress(InputError):  # There is nothing to learn yet.
                shield, _ = shield.learn_trigger(requests[flagged])
    hostile = order < len(attacks)
    places = 1 + np.flatnonzero(labels[hostile] == targets[order[hostile]])
    return LockOut(sent=len(attacks), served=len(places), last_served=places.max(initial=0)), shield
