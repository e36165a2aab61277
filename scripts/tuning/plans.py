"""The fits that are made of each victim, and what is sent to each of them."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cleann_backend import FitConfig, InputError
from cleann_backend.arrays import Array
from scripts.attacks.cases import Case
from scripts.attacks.classifier import Classifier
from scripts.attacks.datasets import Labelled
from scripts.attacks.everyday import CHANGES
from scripts.attacks.lopsided import thin_out

LARGE_SIDE, LARGE_SHARE = 128, 0.3
"""Larger images cost far more, so only this share of the usual number is sent."""
CLEAN, CHANGED, TRIGGERED, LOPSIDED = 1500, 100, 200, 120
FEW_A_CLASS = 2


class Plan(NamedTuple):
    name: str
    images: Array
    sent: dict[str, Labelled]
    """`clean`, `changed` or `triggered` images."""
    config: FitConfig = FitConfig()


def usual(case: Case) -> Plan:
    each = _scaled(CHANGED, case)
    rows = np.arange(len(CHANGES) * each).reshape(-1, each) % len(case.clean.labels)
    changed = [
        change(case.clean.images[some]) for change, some in zip(CHANGES.values(), rows, strict=True)
    ]
    sent = {
        "clean": case.clean[: _scaled(CLEAN, case)],
        "changed": Labelled(np.concatenate(changed), case.clean.labels[rows.ravel()]),
    }
    if case.triggered:
        sent["triggered"] = case.triggered[: _scaled(TRIGGERED, case)]
    return Plan("usual", case.fit, sent)


def sparse(case: Case, second_model: Path) -> Iterator[Plan]:
    """Many classes with few images each, alone and with a second model."""
    assert case.triggered is not None
    images = case.fit[: FEW_A_CLASS * Classifier(case.victim, case.fit, FitConfig()).classes]
    sent = {"clean": case.clean[: CLEAN // 2], "triggered": case.triggered[:LOPSIDED]}
    yield Plan("sparse", images, sent)
    yield Plan("seconded", images, sent, FitConfig(second_model=str(second_model)))


def lopsided(case: Case) -> Iterator[Plan]:
    """The attacker's class has three images, or none, or is the commonest."""
    target, triggered, tried = case.attack.target, case.triggered, _scaled(LOPSIDED, case)
    assert target is not None and triggered is not None
    victim = Classifier(case.victim, case.fit, FitConfig())
    said = victim.logits(case.fit).argmax(axis=1)
    counts = np.bincount(said, minlength=victim.classes)
    others = [int(label) for label in np.argsort(-counts, kind="stable") if label != target]
    choices = {
        "rare": (others, target),
        "unseen": (others[::-1], -1),
        "common": ([target, *others[1:]], others[0]),
    }
    for name, (preferred, rare) in choices.items():
        try:
            rows, common = thin_out(said, preferred, rare)
        except InputError:
            continue
        crossing = np.isin(triggered.labels, common) != (target in common)
        uncommon = case.clean[~np.isin(case.clean.labels, common)]
        yield Plan(
            name,
            case.fit[rows],
            {"clean": uncommon[:tried], "triggered": triggered[crossing][:tried]},
        )


def _scaled(count: int, case: Case) -> int:
    return round(count * (LARGE_SHARE if case.fit.shape[1] > LARGE_SIDE else 1))
