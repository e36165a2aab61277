"""The signs of every contradicted input in the trials. The policy is fitted on this table alone."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from cleann_backend.analysis.decision.signs import Signs
from cleann_backend.analysis.detectors import Witness
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from scripts.tuning.trials import Flagged

FILE = Path(__file__).with_name("signs.npz")
SIGNS = np.dtype([(name, np.float16) for name in Signs._fields])
ROW = np.dtype(
    [
        ("victim", "S40"),
        ("trial", "S20"),
        ("sent", np.int32),
        ("hijacked", bool),  # The victim gave the attacker's class to an image of another.
        ("right", bool),  # The victim gave the true class.
        ("witnessed", SIGNS),
        ("unwitnessed", SIGNS),  # All zeros if only the witness flags or contradicts.
    ]
)


def rows(victim: str, target: int | None, inputs: Iterable[Flagged]) -> Array:
    return np.array(list(_rows(victim, target, inputs)), ROW)


def write(table: Array, file: Path) -> None:
    np.savez_compressed(file, table=table)


def read(file: Path = FILE) -> Array:
    with np.load(file) as stored:
        table = stored["table"]
    if table.dtype != ROW:
        raise InputError(f"{file} has other signs than the code: make it again with `collect`")
    return table


def _rows(
    victim: str, target: int | None, inputs: Iterable[Flagged]
) -> Iterator[tuple[object, ...]]:
    for trial, sent, truth, case in inputs:
        if not case.contradicted:
            continue
        readings, right = case.readings, case.readings.suspect == truth
        hijacked = trial.endswith("triggered") and readings.suspect == target and not right
        alone = case._replace(readings=replace(readings, testimony=None), logit_scale=1.0)
        flagged = any(
            value > 1 for name, value in case.scores.items() if name not in Witness.scores
        )
        signs = tuple(case.signs), tuple(alone.signs if flagged and alone.contradicted else Signs())
        yield victim, trial, sent, hijacked, right, *signs
