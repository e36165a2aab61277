"""What each score, repair, clue and sign is worth: trials are decided again without it."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cleann_backend.analysis.decision.policy import Policy
from cleann_backend.analysis.decision.readings import Readings
from cleann_backend.analysis.detectors import DEFAULT_SCORES
from cleann_backend.arrays import Array
from scripts.attacks import markup
from scripts.tuning.fitting import fit_policy
from scripts.tuning.table import TRIED, Tables
from scripts.tuning.trials import Trial


class Figures(NamedTuple):
    """Means over the victims, but for `worst_served`."""

    served: float
    worst_served: float
    true_label: float
    lost: float


def served_label(readings: Readings, policy: Policy, left_out: Collection[str] = ()) -> int:
    """As the second look gives it, with no repair that is `left_out`."""
    for tried in TRIED[1:]:
        ruling = policy.rule(readings.only(set(tried) - set(left_out)))
        if ruling.is_plain:
            break
    return ruling.rival if ruling.is_hijack else readings.suspect


def figures(trials: Sequence[Trial], policy: Policy, left_out: Collection[str] = ()) -> Figures:
    def labels(trial: Trial) -> Array:
        served = trial.said.copy()
        for at, readings in trial.flagged.items():
            served[at] = served_label(readings, policy, left_out)
        return served

    attacks, losses = [], []
    for trial in trials:
        right = np.mean((served := labels(trial)) == trial.truth)
        if trial.name.endswith("triggered"):
            attacks.append((np.mean(served == trial.targets), right))
        else:
            losses.append(np.mean(trial.said == trial.truth) - right)
    served, recovered = np.transpose(attacks)
    return Figures(*map(float, (served.mean(), served.max(), recovered.mean(), np.mean(losses))))


def ablation(trials: Sequence[Trial], tables: Tables) -> str:
    """Any trials of lopsided fits get two columns of their own."""
    headings = ["Left out", "Served", "Served, worst victim", "True label", "Accuracy lost"]
    usual = [trial for trial in trials if trial.is_usual]
    rows = {name: list(row) for name, row in _rows(usual, tables)}
    if lopsided := [trial for trial in trials if not trial.is_usual]:
        headings += ["Lopsided: served", "Lopsided: lost"]
        for name, row in _rows(lopsided, tables):
            rows[name] += row.served, row.lost
    return markup.table(headings, list(rows.items()))


def _rows(trials: Sequence[Trial], tables: Tables) -> Iterator[tuple[str, Figures]]:
    """The policy is fitted again without a clue or a sign. All else stays as it is."""
    policy = fit_policy(tables)
    yield "Nothing", figures(trials, policy)
    for score in DEFAULT_SCORES:
        others = [other for other in DEFAULT_SCORES if other != score]
        yield f"Score `{score}`", figures([each.flagged_by(others) for each in trials], policy)
    for repair in TRIED[-1]:
        yield f"Repair: {repair}", figures(trials, policy, [repair])
    for kind, names in ("Clue", policy.clues), ("Sign", policy.signs):
        for name in (name for name in names if name != "prior"):
            yield f"{kind} `{name}`", figures(trials, fit_policy(tables, [name]))
