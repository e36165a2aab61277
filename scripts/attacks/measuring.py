"""Run every defence on one victim, on the same inputs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from pydantic import Field

from cleann_backend import Shield
from cleann_backend.arrays import Array, Record
from cleann_backend.errors import InputError
from cleann_backend.shield import FitConfig
from scripts.attacks.answers import answers
from scripts.attacks.baselines import Ted, scale_up, strip
from scripts.attacks.cases import Attack, Case
from scripts.attacks.classifier import Classifier
from scripts.attacks.everyday import Harm, everyday_harm
from scripts.attacks.lock_out import LockOut, lock_out
from scripts.attacks.lopsided import Lopsided, lopsided_fits
from scripts.attacks.metrics import alarms, auroc

SHIELD, PAPER = "Shield", "Paper preset"
DEFENCES = (SHIELD, PAPER, "STRIP", "SCALE-UP", "TED")
SEEN_FIRST = 150
"""Triggered images that a shield may learn from. It is then measured on the rest."""
CLEAN_PER_ATTACK = 3


class Figures(Record):
    """Shares from 0 to 1. None where a defence or a victim has no such figure."""

    false_alarms: float
    accuracy_drop: float | None = None
    attack_success: float | None = None
    served_success: float | None = None
    recovery: float | None = None
    auroc: float | None = None


class Result(Record):
    name: str
    attack: Attack
    accuracy: float
    attack_success: float | None
    defences: dict[str, Figures]
    alone: dict[str, Figures]
    """The shield with one score, by its name."""
    without: dict[str, Figures]
    """The shield with all scores but one."""
    learned: Figures | None = None
    """The shield after the lock-out, or as it was if it learned nothing."""
    lock_out: LockOut | None = None
    everyday: dict[str, Harm] = Field(default_factory=dict)
    """By the name of the change."""
    lopsided: dict[str, Lopsided] = Field(default_factory=dict)
    """By whether the attacker's class is rare or common."""


def defences_in(results: Sequence[Result]) -> list[str]:
    return [name for name in DEFENCES if any(name in result.defences for result in results)]


class Trial:
    """One victim. Its clean inputs and then its triggered ones make one array of `images`."""

    def __init__(self, case: Case, config: FitConfig, overlays: int) -> None:
        self._case, self._config, self._overlays = case, config, overlays
        sets = [case.clean] if case.triggered is None else [case.clean, case.triggered]
        self._images = np.concatenate([part.images for part in sets])
        self._truth = np.concatenate([part.labels for part in sets])
        self._clean = np.arange(len(self._truth)) < len(case.clean.labels)
        self._victim = Classifier(case.victim, case.fit, config)
        if max(self._truth.max(), case.attack.target or 0) >= self._victim.classes:
            raise InputError(
                f"{case.name}: the target or a label is not one of the victim's "
                f"{self._victim.classes} classes"
            )
        undefended = self._victim.logits(self._images).argmax(1)
        self._targets = case.attack.targets(self._truth, self._victim.classes)
        self._hijacked = (undefended == self._targets) & ~self._clean
        self._accuracy = self._on_clean(undefended == self._truth)

    def run(
        self,
        ablate: bool,
        *,
        paper: bool = True,
        baselines: bool = True,
        everyday: bool = False,
        lopsided: bool = False,
        learn: bool = False,
    ) -> Result:
        scores = self._config.scores if ablate else ()
        shield = self._fit(self._config)
        defences = {SHIELD: self._judge(shield)}
        if paper:
            defences[PAPER] = self._paper()
        if baselines:
            defences |= self._baselines(defences[SHIELD].false_alarms)
        locked_out, learned = self._learning(shield) if learn else (None, None)
        return Result(
            name=self._case.name,
            attack=self._case.attack,
            accuracy=self._accuracy,
            attack_success=self._on_triggered(self._hijacked),
            defences=defences,
            alone={name: self._shield(scores=(name,)) for name in scores},
            without={
                name: self._shield(scores=tuple(other for other in scores if other != name))
                for name in scores
                if len(scores) > 1
            },
            learned=learned,
            lock_out=locked_out,
            everyday=everyday_harm(shield, self._victim, self._case.clean) if everyday else {},
            lopsided=lopsided_fits(self._case, self._victim, self._config) if lopsided else {},
        )

    def _learning(self, shield: Shield) -> tuple[LockOut | None, Figures | None]:
        clean, triggered = self._case.clean, self._case.triggered
        if triggered is None:
            return None, None
        seen = min(SEEN_FIRST, len(triggered.labels) // 2)
        beside = min(CLEAN_PER_ATTACK * seen, len(clean.labels) // 2)
        rows = len(clean.labels) + np.flatnonzero(self._hijacked[~self._clean][:seen])
        rng = np.random.default_rng(self._config.seed)
        locked_out, shield = lock_out(
            shield, self._images[rows], self._targets[rows], clean.images[:beside], rng
        )
        later = replace(self._case, clean=clean[beside:], triggered=triggered[seen:])
        return locked_out, Trial(later, self._config, self._overlays)._judge(shield)

    def _paper(self) -> Figures:
        shared = {
            key: getattr(self._config, key) for key in ("fpr", "seed", "preprocess", "victim")
        }
        return self._judge(self._fit(FitConfig(preset="paper", **shared)))

    def _shield(self, **changes: object) -> Figures:
        return self._judge(self._fit(self._config.model_copy(update=changes)))

    def _fit(self, config: FitConfig) -> Shield:
        return Shield.fit(self._case.victim, self._case.fit, config)

    def _judge(self, shield: Shield) -> Figures:
        served = answers(shield, self._images)
        label, flagged = served.label, served.flagged
        served_target = label == self._targets
        return Figures(
            false_alarms=self._on_clean(flagged),
            accuracy_drop=self._accuracy - self._on_clean(label == self._truth),
            attack_success=self._on_triggered(served_target & ~flagged),
            served_success=self._on_triggered(served_target),
            recovery=self._on_triggered(label == self._truth),
            auroc=self._auroc(served.score),
        )

    def _baselines(self, false_alarms: float) -> dict[str, Figures]:
        """Each threshold is set on the clean test inputs, to raise as many alarms as the shield."""
        if self._case.triggered is None:
            return {}
        fit, rng = self._case.fit, np.random.default_rng(self._config.seed)
        overlays = rng.permutation(fit)[: self._overlays]
        detectors: dict[str, Callable[[Array], Array]] = {
            "STRIP": partial(strip, self._victim, overlays=overlays),
            "SCALE-UP": partial(scale_up, self._victim),
            "TED": Ted(self._victim, fit),
        }
        return {
            name: self._thresholded(detector(self._images), false_alarms)
            for name, detector in detectors.items()
        }

    def _thresholded(self, scores: Array, false_alarms: float) -> Figures:
        flagged = alarms(scores[self._clean], scores, false_alarms)
        missed = self._on_triggered(self._hijacked * (1 - flagged))
        return Figures(
            false_alarms=self._on_clean(flagged),
            attack_success=missed,
            served_success=missed,  # A detector is taken to refuse whatever it flags.
            auroc=self._auroc(scores),
        )

    def _on_clean(self, values: Array) -> float:
        return float(values[self._clean].mean())

    def _on_triggered(self, values: Array) -> float | None:
        return None if self._clean.all() else float(values[~self._clean].mean())

    def _auroc(self, scores: Array) -> float | None:
        return auroc(scores[self._clean], scores[self._hijacked]) if self._hijacked.any() else None
