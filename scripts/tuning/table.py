"""The clues and signs of the trials' flagged inputs. The policy is fitted on these tables alone."""

from collections.abc import Iterable, Iterator
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cleann_backend.analysis.decision.clues import Clues, read_clues
from cleann_backend.analysis.decision.policy import Policy
from cleann_backend.analysis.decision.readings import Readings
from cleann_backend.analysis.decision.repairs import ROUNDS
from cleann_backend.analysis.decision.signs import Signs, read_signs
from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from scripts.tuning.trials import Trial

FILE = Path(__file__).with_name("signs.npz")
TRIED = [(), *accumulate(ROUNDS)]
"""The repairs that a ruling may rest on: none in a hurry, or those up to each round."""
RIVALS = 6
STEP = 1 / 32
"""Values are rounded to this, which keeps the file small."""

_ORIGIN = [("victim", "S40"), ("trial", "S20"), ("sent", np.int32), ("witnessed", bool)]
CLUE_ROW = np.dtype([*_ORIGIN, ("clues", [(n, np.float16) for n in Clues._fields], 1 + RIVALS)])
"""Of a hijacked input's true class, and then of its likeliest rivals. NaN where they are fewer."""
SIGN_ROW = np.dtype(
    [*_ORIGIN, ("hijacked", bool), ("signs", [(n, np.float16) for n in Signs._fields], len(TRIED))]
)
"""Of an input that was hijacked or answered rightly. All zeros until it is contradicted."""


class Tables(NamedTuple):
    clues: Array
    signs: Array

    def write(self, file: Path) -> None:
        np.savez_compressed(file, clues=self.clues, signs=self.signs)

    @classmethod
    def read(cls, file: Path = FILE) -> Self:
        with np.load(file) as stored:
            tables = cls(stored["clues"], stored["signs"])
        if (tables.clues.dtype, tables.signs.dtype) != (CLUE_ROW, SIGN_ROW):
            raise InputError(f"{file} has other signs than the code: make it again with `collect`")
        return tables


def clue_table(trials: Iterable[Trial]) -> Array:
    """Of the usual fits alone: after any other, the true class is often one that nothing knows."""
    rows = [
        (*origin, _candidates(readings, truth))
        for origin, readings, truth in _inputs(each for each in trials if each.is_usual)
        # Two objects in one image have no one true class.
        if truth != readings.suspect and not str(origin[0]).endswith("composite")
    ]
    return np.array(rows, CLUE_ROW)


def sign_table(trials: Iterable[Trial], policy: Policy) -> Array:
    """The signs speak of the rival that the `policy`'s clues pick."""

    def signs(readings: Readings) -> tuple[float, ...]:
        found = read_signs(readings, policy.guess(readings))
        return tuple(_rounded(np.array(found, float) * readings.is_contradicted))

    rows = [
        (*origin, truth != readings.suspect, [signs(readings.only(tried)) for tried in TRIED])
        for origin, readings, truth in _inputs(trials)
        if readings.is_contradicted
    ]
    return np.array(rows, SIGN_ROW)


def _inputs(trials: Iterable[Trial]) -> Iterator[tuple[tuple[object, ...], Readings, int]]:
    """An answer that was wrong anyway costs nothing, whichever way it is decided."""
    for trial in trials:
        for at, readings in trial.flagged.items():
            if readings.suspect in (trial.truth[at], trial.targets[at]):
                origin = trial.victim, trial.name, len(trial.said), bool(readings.testimony)
                yield origin, readings, int(trial.truth[at])


def _candidates(readings: Readings, truth: int) -> list[tuple[float, ...]]:
    clues = np.transpose(read_clues(readings))
    ranked = np.argsort(-clues.sum(axis=1), kind="stable")
    rivals = ranked[(ranked != truth) & (ranked != readings.suspect)][:RIVALS]
    padding = np.full((RIVALS - len(rivals), clues.shape[1]), np.nan)
    return list(map(tuple, _rounded(np.vstack([clues[[truth, *rivals]], padding]))))


def _rounded(values: Array) -> Array:
    return np.rint(values / STEP) * STEP + 0
