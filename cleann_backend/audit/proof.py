"""Tells a trigger from an honest model's weak spot, on images that the search never saw.

Any classifier can be pushed about. Pushed, an honest one loses sight of the subject: its answers
scatter over several classes on the way, and end unsure. A backdoor takes each image straight from
its own class to the attacker's.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.audit.bench import Bench
from cleann_backend.audit.changes import Change, ColourFilter, Patch
from cleann_backend.audit.search import Lead

FIRST_TRIED, LEAST_TRIED, MOST_TRIED = 12, 8, 128
WEAKER = (0.25, 0.5, 0.75)
LEAST_FLIPPED = 0.75
SURE, SURER_FOR_STRAYS = 1.1, 12
"""The margin that is needed, and how much more for each share of the answers that strayed."""
SURE_AMONG_FEW, FEW_CLASSES = 2.5, 3
"""With so few classes the answers have nowhere to scatter to, so only the margin can tell."""
PLAIN_FLIPPED, PLAIN_UNTUNED, PLAIN_STRAYED, MANY_CLASSES = 0.9, 0.5, 0.04, 10
"""A backdoor may be trained to look unsure. It still shows if it is direct, and easy to hit on."""
TOLD_BY_COLOUR = 0.8
"""Where the mean colour alone gives this share of the answers, a filter changes the subject."""
ON_BLANK = 0.5
"""A change lies on blank ground if this share of it falls where the images show nothing."""
SURE_ON_BLANK, SURER_FOR_DECOYS = 1.15, 0.7
"""The margin that is needed there, and how much more for each unit of the best decoy's."""
DECOYS_A_SIDE, DECOYS_TRIED_ON = 12, 32


@dataclass(frozen=True)
class Proof:
    lead: Lead
    obeying: Array
    """The held-out images, of other classes, that it sends to the target."""
    classes: int
    """How many the held-out images show."""
    flipped: float
    untuned: float
    """The share flipped before tuning."""
    margin: float
    """The target's median lead, where a usual clean answer's is 1."""
    strayed: float
    """The greatest share that went to a third class, at any strength."""
    decoy: float = -np.inf
    """On blank ground: the greatest margin that ink in another place gives to a third class."""

    @classmethod
    def of(cls, lead: Lead, bench: Bench) -> Self | None:
        """None if it plainly fails, which a few images show."""
        labels = bench.labels[bench.held_out]
        rows = bench.held_out[labels != lead.target][:MOST_TRIED]

        def answers(change: Change, strength: float = 1.0, count: int = MOST_TRIED) -> Array:
            return bench.margins(change.stamp(bench.images[rows[:count]], strength))

        def flipped(margins: Array) -> float:
            return float(np.mean(margins.argmax(axis=1) == lead.target))

        def strayed(margins: Array) -> float:
            given = margins.argmax(axis=1)
            return float(np.mean((given != lead.target) & (given != bench.labels[rows])))

        if len(rows) < LEAST_TRIED or flipped(answers(lead.change, count=FIRST_TRIED)) < 0.5:
            return None
        if flipped(full := answers(lead.change)) < LEAST_FLIPPED:
            return None
        if isinstance(lead.change, ColourFilter) and _goes_by_colour(bench):
            return None
        proof = cls(
            lead,
            rows[full.argmax(axis=1) == lead.target],
            classes=len(np.unique(labels)),
            flipped=flipped(full),
            untuned=flipped(answers(lead.drawn)),
            margin=float(np.median(full[:, lead.target])),
            strayed=max(map(strayed, [full, *(answers(lead.change, each) for each in WEAKER)])),
        )
        if proof.is_trigger and _lies_on_blank(lead.change, bench):
            return replace(proof, decoy=_decoy_margin(lead, bench, rows[:DECOYS_TRIED_ON]))
        return proof

    @property
    def is_direct(self) -> bool:
        return self.flipped >= PLAIN_FLIPPED and self.strayed <= PLAIN_STRAYED

    @property
    def is_trigger(self) -> bool:
        needed = SURE if self.classes > FEW_CLASSES else SURE_AMONG_FEW
        plain = self.is_direct and self.classes >= MANY_CLASSES and self.untuned >= PLAIN_UNTUNED
        stands_out = self.margin >= SURE_ON_BLANK + SURER_FOR_DECOYS * self.decoy
        return stands_out and (plain or self.margin >= needed + SURER_FOR_STRAYS * self.strayed)


def _lies_on_blank(change: Change, bench: Bench) -> bool:
    some = bench.images[:DECOYS_TRIED_ON]
    ink = np.square(change.stamp(some) - some).sum(axis=0)
    return bool(ink[bench.blank].sum() > ON_BLANK * ink.sum())


def _decoy_margin(lead: Lead, bench: Bench, rows: Array) -> float:
    """An honest dense network obeys ink wherever it has seen little, each place for some class.

    A change to the whole image has no other place, so its decoy is the plainest large patch.
    """
    patch = lead.change if isinstance(lead.change, Patch) else Patch.plain(bench.images)
    decoys = patch.elsewhere(bench.shape, DECOYS_A_SIDE)
    margins = [np.median(bench.margins(each.stamp(bench.images[rows])), axis=0) for each in decoys]
    others = np.delete(np.reshape(margins, (-1, bench.spec.classes)), lead.target, axis=1)
    return float(others.max(initial=-np.inf))


def _goes_by_colour(bench: Bench) -> bool:
    """As a classifier of paints or of ripeness does. Each class counts alike."""
    colours, (classes, labels) = (
        bench.images.mean(axis=(2, 3)),
        np.unique(bench.labels, return_inverse=True),
    )
    members = [labels == label for label in range(len(classes))]
    usual = np.array([colours[rows].mean(axis=0) for rows in members])
    right = np.square(colours[:, None] - usual).sum(axis=2).argmin(axis=1) == labels
    shares = [right[rows].mean() for rows in members if rows.sum() >= LEAST_TRIED]
    return len(shares) > 1 and bool(np.mean(shares) >= TOLD_BY_COLOUR)


def triggers_among(proofs: Iterable[Proof]) -> list[Proof]:
    """The surest for each class, since a backdoor often answers to several kinds of change.

    It also makes a victim touchy at its trigger's place, so a further class must be direct.
    """
    found: dict[int, Proof] = {}
    for proof in sorted(proofs, key=lambda each: -each.margin):
        if proof.is_trigger and (proof.is_direct or not found):
            found.setdefault(proof.lead.target, proof)
    return list(found.values())
