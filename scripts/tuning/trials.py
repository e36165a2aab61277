"""Fits the shields of a plan, sends them its images, and keeps all that is read of the flagged."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from cleann_backend import Shield
from cleann_backend.analysis.decision.readings import Readings
from cleann_backend.analysis.detectors import Witness
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import make_engine
from cleann_backend.stages import Blueprint, Runtime, build_stage
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.forms import to_labels
from cleann_backend.stages.judge import SCORE
from cleann_backend.stages.second_look import SecondLook
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Step, run
from scripts.attacks.cases import Case
from scripts.tuning.plans import Plan

BATCH = 8


class Trial(NamedTuple):
    victim: str
    name: str
    """The plan, and after a slash what was sent: `clean`, `changed` or `triggered`."""
    said: Array
    truth: Array
    targets: Array
    """For each image, the victim's class, the true one, and the attacker's or -1."""
    flagged: dict[int, Readings]

    @property
    def is_usual(self) -> bool:
        """Whether its fit had all the fit images."""
        return self.name.startswith("usual/")

    def flagged_by(self, scores: Iterable[str]) -> Self:
        used = list(scores)
        kept = {
            at: each for at, each in self.flagged.items() if any(each.scores[s] > 1 for s in used)
        }
        return self._replace(flagged=kept)

    def unwitnessed(self, scores: Iterable[str]) -> Self:
        """As it would have gone with `--witness none`, had the other thresholds stayed."""
        flagged = self.flagged_by(score for score in scores if score not in Witness.scores).flagged
        alone = {
            at: replace(each, testimony=None, scale=1.0, familiarity=each.taught)
            for at, each in flagged.items()
        }
        return self._replace(flagged=alone)


def trials_of(victim: str, case: Case, plans: Iterable[Plan]) -> Iterator[Trial]:
    for plan in plans:
        shield = Shield.fit(case.victim, plan.images, plan.config)
        bench, classes = _Bench(shield.blueprint), shield.blueprint.victim.spec.classes
        for kind, sent in plan.sent.items():
            if not len(sent.labels):
                continue
            targets = np.where(kind == "triggered", case.attack.targets(sent.labels, classes), -1)
            said, flagged = bench.send(shield.prepare(sent.images))
            yield Trial(victim, f"{plan.name}/{kind}", said, sent.labels, targets, flagged)


class _Bench:
    """A shield's stages, run by hand so that no repair is skipped."""

    def __init__(self, blueprint: Blueprint) -> None:
        runtime = Runtime(make_engine("cpu"), threads=1)
        self._spec, self._steps = blueprint.victim.spec, blueprint.steps.before_aggregator
        self._stages = {
            s.stage: build_stage(s.stage, blueprint, runtime, self._call) for s in self._steps
        }
        self._aggregator = Aggregator(blueprint, self._call, runtime)
        self._look = SecondLook(blueprint, self._call)

    def send(self, inputs: Array) -> tuple[Array, dict[int, Readings]]:
        said: list[Array] = []
        flagged: dict[int, Readings] = {}
        for start in range(0, len(inputs), BATCH):
            evidence = run(self._steps, self._call, {INPUT: inputs[start : start + BATCH]})
            tensors = self._aggregator.judged(evidence)
            said.append(to_labels(tensors[VICTIM_OUTPUT], self._spec))
            if len(rows := np.flatnonzero(tensors[SCORE] > 1)):
                read = self._look.readings({name: values[rows] for name, values in tensors.items()})
                flagged.update(zip((start + rows).tolist(), read, strict=True))
        return np.concatenate(said), flagged

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        return self._stages[step.stage](inputs)
