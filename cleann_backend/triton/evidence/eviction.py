"""Which entries leave a full folder.

An attacker chooses what fills a quarantine, so neither the oldest nor the newest can simply go.
Entries that share a class and a reason are a *crowd*, and a flood is made to pay for its own room.
"""

import random
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np

from cleann_backend.analysis.reasons import REASONS
from cleann_backend.arrays import Array
from cleann_backend.triton.evidence.folder import Entry

Order = Callable[[Sequence[Entry]], Iterator[Entry]]
"""From entries, oldest first, to the order in which they are given up."""

MOST_ENTRIES = 2000
"""The folder is listed at every write."""

_ROOM_OWED = np.array([1, 3, 9])
"""To inputs that were merely odd, to odd ones whose label changed, and to contradictions."""
_ENOUGH_TO_LEARN_FROM = 32
_DAY_NANOSECONDS = 24 * 3600 * 10**9


def surplus(entries: Sequence[Entry], most_bytes: int, order: Order) -> list[Entry]:
    """Those that must go for the rest to fit."""
    size, going = sum(entry.size for entry in entries), list[Entry]()
    if size <= most_bytes and len(entries) <= MOST_ENTRIES:
        return going
    for entry in order(sorted(entries, key=lambda entry: entry.nanoseconds)):
        going.append(entry)
        size -= entry.size
        if size <= most_bytes and len(entries) - len(going) <= MOST_ENTRIES:
            break
    return going


def at_random(entries: Sequence[Entry]) -> Iterator[Entry]:
    """A sample stays a sample, and reaches further back than if the oldest went."""
    return iter(random.sample(entries, len(entries)))


def least_telling_first(entries: Sequence[Entry]) -> Iterator[Entry]:
    """Copies, and then entries of whichever standing has most exceeded the room owed to it."""
    held = np.zeros(len(entries), bool)
    held[list({_content(entry): row for row, entry in enumerate(entries)}.values())] = True
    yield from (entries[row] for row in np.flatnonzero(~held))

    numbers: dict[Hashable, int] = {}
    crowds = np.array([numbers.setdefault(_crowd(entry), len(numbers)) for entry in entries])
    standings = np.array([_standing(entry) for entry in entries])
    sizes = np.array([entry.size for entry in entries])
    ages = np.array([entries[-1].nanoseconds - entry.nanoseconds for entry in entries])
    while held.any():
        taken = np.bincount(standings[held], sizes[held], len(_ROOM_OWED))
        rows = np.flatnonzero(held & (standings == np.argmax(taken / _ROOM_OWED)))
        row = rows[_least_missed(crowds[rows], ages[rows])]
        held[row] = False
        yield entries[row]


def _least_missed(crowds: Array, ages: Array) -> int:
    members = np.bincount(crowds)
    if members.max() > min(_ENOUGH_TO_LEARN_FROM, len(crowds) // 4):
        # From the middle, so that junk in an attack's own crowd spares what came before and after.
        largest = np.flatnonzero(crowds == members.argmax())
        return int(largest[0 if ages[largest[0]] > _DAY_NANOSECONDS else len(largest) // 2])
    # Among many classes, false alarms come alone and an attack in a crowd. The newer half is
    # spared, since a crowd needs time to form.
    return int(members[crowds[: len(crowds) // 2]].argmin())


def _content(entry: Entry) -> str:
    return entry.answer.sha256 if entry.answer else entry.name


def _crowd(entry: Entry) -> Hashable:
    return entry.answer.victim_label if entry.answer else None, entry.reason


def _standing(entry: Entry) -> int:
    if entry.reason in REASONS and REASONS[entry.reason].kind == "contradiction":
        return 2
    return int(entry.answer is not None and entry.answer.shield_label != entry.answer.victim_label)
