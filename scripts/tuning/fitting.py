"""Logistic regression from the signs to the log odds of a hijack, weighted by what errors cost."""

from collections.abc import Iterable

import numpy as np
import scipy

from cleann_backend.analysis.decision.policy import WELL_KNOWN, Policy
from cleann_backend.arrays import Array

FOR, AGAINST, EITHER = (0, None), (None, 0), (None, None)
SHARED = {
    "prior": EITHER,
    "cure": FOR,
    "escape": FOR,
    "spot_removed": FOR,
    "window_removed": AGAINST,
    "wave_removed": FOR,
    "dissent": FOR,
    "known_distance": FOR,
    "known_excess": FOR,
}
"""The signs in use, and which way each may point."""
WITNESSED = SHARED | {
    "unshaken": FOR,
    "dispute": FOR,
    "guessing": AGAINST,
    "favour": FOR,
}
THIN = {
    "prior": EITHER,
    "cure": FOR,
    "flip": FOR,
    "spot_escape": FOR,
    "spot_removed": FOR,
    "wave_removed": FOR,
    "unshaken": FOR,
    "lead": FOR,
    "objection": FOR,
    "surprise": FOR,
    "guessing": AGAINST,
}
UNWITNESSED = SHARED | {"lead": FOR}
HARM = {"usual/clean": 7.0, "usual/changed": 5.0, "usual/triggered": 1.0}
"""What it costs to decide one input in a hundred wrongly, in each trial."""
LOPSIDED_HARM = {"clean": 1.0, "triggered": 0.5}
DOUBT_OF_ONE_IMAGE = 1.5
"""Below these log odds, every such input in the table is a right answer."""
RIDGE = 2e-4
DECIMALS = 2


def fit_policy(table: Array) -> Policy:
    thin = table["witnessed"]["known"] < WELL_KNOWN
    return Policy(
        witnessed=_weights(table[~thin], "witnessed", WITNESSED),
        unwitnessed=_weights(table, "unwitnessed", UNWITNESSED),
        thin=_weights(table[thin], "witnessed", THIN),
        tight_repair=True,
        heeds_forecast=True,
        excuses_odd_pixels=True,
        doubt_of_one_image=DOUBT_OF_ONE_IMAGE,
    )


def overruled(table: Array, policy: Policy) -> Array:
    """In which rows the signs speak for a hijack, in a shield with a witness."""
    thin, usual = (
        _signs(table, "witnessed", weights) @ np.array(list(weights.values()))
        for weights in (policy.thin, policy.witnessed)
    )
    return np.where(table["witnessed"]["known"] < WELL_KNOWN, thin, usual) > 0


def _weights(
    table: Array, column: str, bounds: dict[str, tuple[int | None, int | None]]
) -> dict[str, float]:
    # An answer that was wrong anyway costs nothing, whichever way it is decided.
    table = table[(table[column]["prior"] > 0) & (table["hijacked"] | table["right"])]
    signs, side = _signs(table, column, bounds), np.where(table["hijacked"], 1, -1)
    costs = np.array([_harm(trial.decode()) for trial in table["trial"]]) / table["sent"]
    costs /= costs.sum()

    def loss(weights: Array) -> tuple[float, Array]:
        margins = side * (signs @ weights)
        slopes = -costs * side * scipy.special.expit(-margins)
        value = costs @ np.logaddexp(0, -margins) + RIDGE * weights[1:] @ weights[1:] / 2
        return value, slopes @ signs + RIDGE * np.r_[0, weights[1:]]

    found = scipy.optimize.minimize(
        loss,
        np.zeros(len(bounds)),
        jac=True,
        method="SLSQP",
        bounds=list(bounds.values()),
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    return dict(zip(bounds, (found.x.round(DECIMALS) + 0).tolist(), strict=True))


def _harm(trial: str) -> float:
    return HARM.get(trial) or LOPSIDED_HARM[trial.partition("/")[2]]


def _signs(table: Array, column: str, names: Iterable[str]) -> Array:
    return np.column_stack([table[column][name] for name in names]).astype(np.float64)
