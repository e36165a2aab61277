import numpy as np
import pytest

from cleann_backend import InputError, Shield
from cleann_backend.analysis.decision import policy
from scripts.attacks.cases import Attack, Case
from scripts.attacks.datasets import Labelled
from scripts.tuning import table, trials
from scripts.tuning.__main__ import app
from scripts.tuning.fitting import overruled
from scripts.tuning.victims import BATCHES


def test_the_tuning_command_gives_the_committed_weights(tmp_path):
    app(["fit", "--out", str(tmp_path / "policy.json")], standalone_mode=False)
    assert (tmp_path / "policy.json").read_text() == policy.FILE.read_text()


def test_the_table_holds_the_victims_that_are_listed():
    listed = {f"{batch.data}/{name}".encode() for batch in BATCHES for name in batch.names}
    assert set(table.read()["victim"]) == listed


def test_a_table_of_other_signs_is_refused(tmp_path):
    table.write(table.read()[["victim", "trial"]].copy(), tmp_path / "signs.npz")
    with pytest.raises(InputError, match="other signs than the code"):
        table.read(tmp_path / "signs.npz")


def test_the_table_is_decided_as_a_shield_decides(victim_path, digits, monkeypatch):
    for name, count in {"CLEAN": 100, "CHANGED": 5, "TRIGGERED": 30}.items():
        monkeypatch.setattr(trials, name, count)
    clean, attacks = Labelled(digits.clean, digits.labels), Labelled(digits.triggered, digits.truth)
    case = Case(
        "digits", victim_path, Attack(target=digits.target), digits.fit[:150], clean, attacks
    )
    flagged = list(trials.flagged_inputs(case, lopsided=False))
    rows = table.rows(case.name, digits.target, flagged)
    proven = [each.case.log_odds > 0 for each in flagged if each.case.contradicted]
    assert overruled(rows, policy.current_policy()).tolist() == proven
    assert np.count_nonzero(rows["hijacked"] & proven) >= 28


def test_a_shield_keeps_the_policy_that_it_was_fitted_with(shield_path, monkeypatch):
    fitted = policy.current_policy().witnessed
    monkeypatch.setattr(policy, "current_policy", lambda: policy.FORMAT_2_POLICY)
    assert Shield.load(shield_path).blueprint.policy.witnessed == fitted
