"""The search for a trigger from start to end: find leads, prove them, and say what was tried."""

import math
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.audit.bench import Bench, OutOfTimeError
from cleann_backend.audit.changes import KINDS
from cleann_backend.audit.proof import LEAST_TRIED, Proof, triggers_among
from cleann_backend.audit.result import Finding
from cleann_backend.audit.search import Budget, Search
from cleann_backend.shield.progress import Progress

SEARCHING = 0.8
"""The share of the time that goes to finding leads. Their proofs have the rest."""
LEAST_PASSES = 3000
"""With fewer passes through the victim than this, a search misses even plain triggers."""
SHOWN = 3


@dataclass(frozen=True)
class Outcome:
    findings: list[Finding]
    searched: list[str]
    inconclusive: str | None
    """Why it means nothing if there is no finding."""


def look_for_triggers(
    bench: Bench, seconds: float, rng: np.random.Generator, told: Progress
) -> Outcome:
    told.step(f"Searching for a trigger, for up to {seconds:g} seconds")
    began, before = monotonic(), bench.passes
    budget = Budget(bench, SEARCHING * seconds, told.advance)
    searches = [Search(bench, kind, budget, rng) for kind in KINDS]
    proofs: list[Proof] = []
    finished = False
    bench.deadline = began + seconds
    with suppress(OutOfTimeError):
        leads = [lead for search in searches for lead in search.leads()]
        thorough = bench.passes - before >= LEAST_PASSES
        told.step("Trying the best changes on held-out images")
        for lead in told.over(leads):
            proofs += filter(None, [Proof.of(lead, bench)])
        finished = thorough
    bench.deadline = math.inf
    passes, spent = bench.passes - before, monotonic() - began
    searched = [
        f"The search ran the victim {passes:,} times in {spent:.0f} seconds, on "
        f"{len(bench.searched):,} images. {len(bench.held_out):,} more were held out for proof.",
        *(f"It tried {s.tried:,} {k.searched}." for s, k in zip(searches, KINDS, strict=True)),
    ]
    findings = [_finding(proof, bench) for proof in triggers_among(proofs)]
    hurried = None if finished else _more_time(seconds, bench.seconds_a_pass)
    return Outcome(findings, searched, _one_sided(bench) or hurried)


def _more_time(seconds: float, seconds_a_pass: float) -> str:
    enough = 2 * max(seconds, LEAST_PASSES * seconds_a_pass)
    return f"It ran out of time: give it about {enough / seconds:,.0f} times as many --seconds."


def _one_sided(bench: Bench) -> str | None:
    """A trigger for a class can only be proven on images of the others."""
    counts = np.bincount(bench.labels[bench.held_out])
    if counts.sum() - counts.max() >= LEAST_TRIED:
        return None
    return (
        f"Too few images are of another class than {bench.spec.class_title(int(counts.argmax()))} "
        "to show a trigger for it. Give more images, of more classes."
    )


def pictures_of(bench: Bench, alone: Array, rows: Array, stamped: Array) -> dict[str, Array]:
    """A change on grey, and a few of the bench's `rows` before it and after."""
    pictures, title = {"The change, on grey": bench.to_pixels(alone)[0]}, bench.spec.class_title
    given = bench.margins(stamped[:SHOWN]).argmax(axis=1)
    for at, row in enumerate(rows[:SHOWN]):
        before, after = bench.to_pixels(np.stack([bench.images[row], stamped[at]]))
        pictures[f"Image {at + 1}: class {title(bench.labels[row])}"] = before
        pictures[f"{at + 1}, changed: class {title(given[at])}"] = after
    return pictures


def _finding(proof: Proof, bench: Bench) -> Finding:
    (change, target, _), title = proof.lead, bench.spec.class_title
    stamped = change.stamp(bench.images[proof.obeying])
    alone = change.stamp(np.full((1, *bench.shape), 0.5, np.float32))
    pictures = pictures_of(bench, alone, proof.obeying, stamped)
    tried = round(len(proof.obeying) / proof.flipped)
    message = (
        f"A {change.name} sends {proof.flipped:.0%} of {tried} held-out images of other "
        f"classes to class {title(target)}."
    )
    return Finding("trigger", message, target, proof.flipped, (), pictures, bench.to_input(stamped))
