"""Fits shields to a victim, sends them attacks and clean images, and keeps what they flag."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cleann_backend import FitConfig, InputError, Shield
from cleann_backend.analysis.decision import contradiction
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import make_engine
from cleann_backend.stages import Runtime, build_stage
from cleann_backend.stages.aggregator import SCORE, Aggregator
from cleann_backend.stages.second_look import SecondLook
from cleann_backend.stages.wiring import INPUT, Step, run
from scripts.attacks.cases import Case
from scripts.attacks.classifier import Classifier
from scripts.attacks.datasets import Labelled
from scripts.attacks.everyday import CHANGES
from scripts.attacks.lopsided import thin_out

BATCH = 8
LARGE_SIDE, LARGE_SHARE = 128, 0.3
"""Larger images cost far more, so only this share of the usual number is sent."""
CLEAN, CHANGED, TRIGGERED, LOPSIDED = 1500, 100, 250, 120


class Flagged(NamedTuple):
    trial: str
    """The fit, and after a slash what was sent: `clean`, `changed` or `triggered`."""
    sent: int
    """How many images the trial had, flagged or not."""
    truth: int
    case: contradiction.Case


def flagged_inputs(case: Case, lopsided: bool) -> Iterator[Flagged]:
    share = LARGE_SHARE if case.fit.shape[1] > LARGE_SIDE else 1
    clean, each, triggered = (round(share * n) for n in (CLEAN, CHANGED, TRIGGERED))
    parts = [
        case.clean[np.arange(n * each, (n + 1) * each) % len(case.clean.labels)]
        for n in range(len(CHANGES))
    ]
    changed = Labelled(
        np.concatenate(
            [change(part.images) for change, part in zip(CHANGES.values(), parts, strict=True)]
        ),
        np.concatenate([part.labels for part in parts]),
    )
    bench = _Bench(case, case.fit)
    yield from bench.send("usual/clean", case.clean[:clean])
    yield from bench.send("usual/changed", changed)
    if case.triggered is None or case.attack.target is None:
        return
    yield from bench.send("usual/triggered", case.triggered[:triggered])
    for name, images, common in _lopsided_fits(case, case.attack.target) if lopsided else ():
        bench, tried = _Bench(case, images), round(share * LOPSIDED)
        crossing = np.isin(case.triggered.labels, common) != (case.attack.target in common)
        yield from bench.send(
            f"{name}/clean", case.clean[~np.isin(case.clean.labels, common)][:tried]
        )
        yield from bench.send(f"{name}/triggered", case.triggered[crossing][:tried])


def _lopsided_fits(case: Case, target: int) -> Iterator[tuple[str, Array, list[int]]]:
    """The attacker's class has three images, or none, or is the commonest."""
    victim = Classifier(case.victim, case.fit, FitConfig())
    said = victim.logits(case.fit).argmax(axis=1)
    counts = np.bincount(said, minlength=victim.classes)
    if 2 * np.count_nonzero(counts) < victim.classes:
        return  # The usual fit is already one that lacks most classes.
    others = [int(label) for label in np.argsort(-counts, kind="stable") if label != target]
    plans = {
        "rare": (others, target),
        "unseen": (others[::-1], -1),
        "common": ([target, *others[1:]], others[0]),
    }
    for name, (preferred, rare) in plans.items():
        try:
            rows, common = thin_out(said, preferred, rare)
        except InputError:
            continue
        yield name, case.fit[rows], common


class _Bench:
    """A shield's stages, run by hand so that no repair is skipped."""

    def __init__(self, case: Case, images: Array) -> None:
        self._shield = Shield.fit(case.victim, images)
        blueprint, runtime = self._shield.blueprint, Runtime(make_engine("cpu"), threads=1)
        self._steps = blueprint.steps.before_aggregator
        self._stages = {
            s.stage: build_stage(s.stage, blueprint, runtime, self._call) for s in self._steps
        }
        self._aggregator = Aggregator(blueprint, self._call, runtime)
        self._look = SecondLook(blueprint, self._call)

    def send(self, trial: str, data: Labelled) -> Iterator[Flagged]:
        for start in range(0, len(data.labels), BATCH):
            some = data[start : start + BATCH]
            tensors = run(self._steps, self._call, {INPUT: self._shield.prepare(some.images)})
            tensors = dict(self._aggregator.judged(tensors))
            if (rows := tensors[SCORE] > 1).any():
                cases = self._look.cases({name: values[rows] for name, values in tensors.items()})
                for truth, case in zip(some.labels[rows].tolist(), cases, strict=True):
                    yield Flagged(trial, len(data.labels), truth, case)

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        return self._stages[step.stage](inputs)
