"""Logistic regressions for the true class and for a hijack, weighted by what errors cost."""

from collections.abc import Callable, Collection, Sequence

import numpy as np
import scipy

from cleann_backend.analysis.decision.clues import Clues
from cleann_backend.analysis.decision.policy import Policy
from cleann_backend.analysis.decision.signs import Signs
from cleann_backend.arrays import Array
from scripts.tuning.table import Tables, clue_table, sign_table
from scripts.tuning.trials import Trial

HARM = {
    "usual/clean": 60.0,
    "usual/changed": 10.0,
    "usual/triggered": 1.0,
    "clean": 2.5,
    "triggered": 1.5,
}
"""What it costs to decide one input in a hundred wrongly: in a usual trial, and in any other."""
UNWITNESSED = 0.3
"""How much a shield without a witness counts."""
BY_ROUND = np.array([0.1, 0.15, 0.15, 1.0])
"""How much a ruling counts in a hurry, and after each round. The last one is final."""
AGAINST, EITHER = (
    {"window_removed", "remoteness"},
    {"prior", "hurried", "unwitnessed"},
)
"""Any other sign may only speak for a hijack."""
RIDGE = 2e-4
DECIMALS = 2


def tabulate(trials: Sequence[Trial]) -> Tables:
    clues = clue_table(trials)
    return Tables(clues, sign_table(trials, Policy(clues=_clue_weights(clues, ()), signs={})))


def fit_policy(tables: Tables, left_out: Collection[str] = ()) -> Policy:
    return Policy(
        clues=_clue_weights(tables.clues, left_out), signs=_sign_weights(tables.signs, left_out)
    )


def _clue_weights(table: Array, left_out: Collection[str]) -> dict[str, float]:
    names = [name for name in Clues._fields if name not in left_out]
    clues, costs = _values(table["clues"], names), _costs(table)
    absent, clues = np.where(np.isnan(clues[..., 0]), -np.inf, 0), np.nan_to_num(clues)

    def loss(weights: Array) -> tuple[float, Array]:
        logits = clues @ weights + absent
        expected = (scipy.special.softmax(logits, axis=1)[..., None] * clues).sum(axis=1)
        value = costs @ (scipy.special.logsumexp(logits, axis=1) - logits[:, 0])
        return value, costs @ (expected - clues[:, 0])

    return _minimised(loss, names)


def _sign_weights(table: Array, left_out: Collection[str]) -> dict[str, float]:
    names = [name for name in Signs._fields if name not in left_out]
    ruled = table["signs"]["prior"] > 0
    costs = (_costs(table)[:, None] * BY_ROUND)[ruled]
    sides = np.where(table["hijacked"], 1, -1)[:, None, None]
    signs, costs = (sides * _values(table["signs"], names))[ruled], costs / costs.sum()

    def loss(weights: Array) -> tuple[float, Array]:
        margins = signs @ weights
        return costs @ np.logaddexp(0, -margins), -costs * scipy.special.expit(-margins) @ signs

    return _minimised(loss, names)


def _minimised(loss: Callable[[Array], tuple[float, Array]], names: list[str]) -> dict[str, float]:
    ridge = RIDGE * (np.array(names) != "prior")

    def shrunk(weights: Array) -> tuple[float, Array]:
        value, slopes = loss(weights)
        return value + ridge @ weights**2 / 2, slopes + ridge * weights

    found = scipy.optimize.minimize(
        shrunk,
        np.zeros(len(names)),
        jac=True,
        method="SLSQP",
        bounds=[
            (None, None) if n in EITHER else (None, 0) if n in AGAINST else (0, None) for n in names
        ],
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return dict(zip(names, (found.x.round(DECIMALS) + 0).tolist(), strict=True))


def _costs(table: Array) -> Array:
    trials = (trial.decode() for trial in table["trial"])
    harms = np.array([HARM.get(trial) or HARM[trial.partition("/")[2]] for trial in trials])
    costs = harms / table["sent"] * np.where(table["witnessed"], 1, UNWITNESSED)
    return costs / costs.sum()


def _values(table: Array, names: list[str]) -> Array:
    return np.stack([table[name] for name in names], axis=-1).astype(np.float64)
