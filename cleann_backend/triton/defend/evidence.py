"""Chooses which of the inputs that a server has kept are worth learning from, and reads them."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.analysis.reasons import REASONS
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import stacks
from cleann_backend.stages import Blueprint
from cleann_backend.stages.forms import at_fitted_size
from cleann_backend.triton.evidence.folder import Entry, EvidenceFolder

RECENT_SECONDS = 6 * 3600
"""An attack that has left nothing in the quarantine for this long has ended."""
MOST_FLAGGED, MOST_SAMPLED = 600, 200
FAULTS = {name for name, reason in REASONS.items() if reason.kind == "fault"}


def entries_of(folder: EvidenceFolder) -> list[Entry]:
    """The newest first. The server makes the folder when it first has something to keep."""
    entries = folder.entries() if folder.path.exists() else []
    return sorted(entries, key=lambda entry: -entry.nanoseconds)


def worth_learning(entries: Iterable[Entry], blueprint: Blueprint) -> list[Entry]:
    """Each kind of alarm in each class takes its turn, so that a flood hides no other."""
    kinds: defaultdict[object, dict[str, Entry]] = defaultdict(dict)
    for entry in entries:
        if entry.reason in FAULTS or _is_settled(entry, blueprint):
            continue
        if answer := entry.answer:
            kind = answer.victim_label, answer.reason, answer.shield_label != answer.victim_label
            kinds[kind].setdefault(answer.sha256, entry)
        else:
            kinds[entry.reason][entry.name] = entry
    turns = chain.from_iterable(zip_longest(*(each.values() for each in kinds.values())))
    return list(islice(filter(None, turns), MOST_FLAGGED))


def recent_sample(entries: list[Entry]) -> list[Entry]:
    return list(filter(is_recent, entries[:MOST_SAMPLED]))


def read_inputs(folder: Path, entries: Iterable[Entry], blueprint: Blueprint) -> list[Array]:
    """The oldest first. They are read at once, since the server may evict them at any time."""
    in_order = sorted(entries, key=lambda entry: entry.nanoseconds)
    return [image for entry in in_order for image in _inputs(folder, entry, blueprint)]


def _inputs(folder: Path, entry: Entry, blueprint: Blueprint) -> Iterator[Array]:
    """None, from a file that is gone or damaged, or that another model's shield wrote."""
    file = folder / f"{entry.name}.npy"
    if not os.access(file, os.R_OK) and file.exists():
        raise InputError(
            f"Cannot read {file}: run defend as the server's account, or as one in its group."
        )
    with suppress(InputError, OSError):
        stack = stacks.read_images(file)
        batch = at_fitted_size(stack, blueprint.config.preprocess, blueprint.victim.spec)
        blueprint.check_input(batch)
        yield from np.array(batch, np.float32)


def _is_settled(entry: Entry, blueprint: Blueprint) -> bool:
    """It is from before a person forgot its class's trigger, or is old and has had its turn."""

    def concerns(target: int) -> bool:
        return entry.answer is None or bool(aims_at(target, entry.answer.victim_label))

    times = [when for target, when in blueprint.forgotten.items() if concerns(target)]
    if not is_recent(entry):
        lessons = (each for each in blueprint.known_triggers if concerns(each.target))
        times += filter(None, (each.evidence.last_changed for each in lessons))
    return any(entry.nanoseconds < when.timestamp() * 1e9 for when in times)


def is_recent(entry: Entry) -> bool:
    return time.time_ns() - entry.nanoseconds < RECENT_SECONDS * 1e9
