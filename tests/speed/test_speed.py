"""The benchmarks' own logic. No test here depends on how fast anything is."""

import sys
from itertools import groupby

import numpy as np
import pytest

from scripts.speed import __main__ as command
from scripts.speed.report import Row
from scripts.speed.timing import in_turns, in_whole_passes, over_batches, require


@pytest.fixture
def run_with(monkeypatch, capsys):
    """Runs the command with `part` as its one measure. Returns the exit code and both streams."""

    def run(part, *arguments):
        monkeypatch.setitem(command.PARTS, "omp", part)
        monkeypatch.setattr(sys, "argv", ["speed", *arguments, "--only", "omp"])
        return command.main(), *capsys.readouterr()

    return run


@pytest.mark.parametrize(("ratio", "met"), [(3.99, "**no**"), (4, "floor"), (10, "goal")])
def test_a_speed_up_must_reach_its_floor_and_a_cost_stay_under_it(ratio, met):
    assert Row("", ratio, "", 4, 10, higher_is_better=True).met == met
    assert Row("", 1 / ratio, "", 1 / 4, 1 / 10).met == met


@pytest.mark.parametrize(("ratio", "code"), [(1.2, 0), (2, 1), (np.nan, 1)])
def test_a_missed_floor_sets_the_exit_code(run_with, ratio, code):
    exit_code, printed, _ = run_with(lambda _: [Row("cost", ratio, "", 1.5, 1.1)])
    assert exit_code == code
    assert f"| cost |  | {ratio:.2f}x | ≤ 1.5x | ≤ 1.1x |" in printed


def test_a_wrong_answer_stops_the_run_and_keeps_what_was_measured(run_with):
    def part(_):
        yield Row("earlier", 1, "")
        require(False, "the sides disagree")

    code, printed, errors = run_with(part)
    assert (code, "earlier" in printed, "the sides disagree" in errors) == (2, True, True)


def test_missing_files_are_named(run_with, tmp_path):
    code, _, errors = run_with(lambda _: [], str(tmp_path))
    assert (code, "victim.onnx" in errors) == (2, True)


def test_the_sides_take_turns_and_each_is_charged_its_own_time():
    costs = []
    sides = [lambda: costs.append(1), lambda: costs.append(5)]
    assert in_turns(sides, seconds=0, clock=lambda: sum(costs)) == [1, 5]
    assert [cost for cost, _ in groupby(costs)] == [1, 5] * 3


def test_a_whole_pass_counts_the_few_costly_inputs():
    costs = []
    side = over_batches(lambda batch: costs.append(batch[0]), np.array([1, 1, 1, 9]), 1)
    assert in_whole_passes([side, lambda: costs.append(2)], 4, 0, lambda: sum(costs)) == [3, 2]
    assert costs == [1, 2, 1, 2, 1, 2, 9, 2]
