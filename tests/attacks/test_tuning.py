from dataclasses import replace

import numpy as np
import pytest

from cleann_backend import InputError, Shield
from cleann_backend.analysis.decision import policy
from cleann_backend.analysis.decision.signs import Signs
from scripts.attacks.cases import Attack, Case
from scripts.attacks.datasets import Labelled
from scripts.tuning import ablation
from scripts.tuning.__main__ import app, with_unwitnessed
from scripts.tuning.fitting import tabulate
from scripts.tuning.plans import Plan
from scripts.tuning.table import TRIED, Tables
from scripts.tuning.trials import trials_of
from scripts.tuning.victims import BATCHES


@pytest.fixture(scope="module")
def plan(digits):
    sent = {
        "clean": Labelled(digits.clean[:200], digits.labels[:200]),
        "triggered": Labelled(digits.triggered[:40], digits.truth[:40]),
    }
    return Plan("usual", digits.fit[:150], sent)


@pytest.fixture(scope="module")
def trials(victim_path, digits, plan):
    case = Case(
        "digits", victim_path, Attack(target=digits.target), plan.images, *plan.sent.values()
    )
    return list(trials_of(case.name, case, [plan]))


def test_the_tuning_command_gives_the_committed_weights(tmp_path):
    app(["fit", "--out", str(tmp_path / "policy.json")], standalone_mode=False)
    assert (tmp_path / "policy.json").read_text() == policy.FILE.read_text()


def test_the_table_holds_the_victims_that_are_listed():
    listed = {f"{batch.data}/{name}".encode() for batch in BATCHES for name in batch.names}
    assert set(Tables.read().signs["victim"]) == listed


def test_a_table_of_other_signs_is_refused(tmp_path):
    clues, signs = Tables.read()
    Tables(clues, signs[["victim", "trial"]].copy()).write(tmp_path / "signs.npz")
    with pytest.raises(InputError, match="other signs than the code"):
        Tables.read(tmp_path / "signs.npz")


def test_trials_are_decided_as_a_shield_decides(victim_path, plan, trials):
    shield = Shield.fit(victim_path, plan.images)
    for trial, sent in zip(trials, plan.sent.values(), strict=True):
        answer = shield.predict(shield.prepare(sent.images))
        assert list(trial.flagged) == np.flatnonzero(answer.verdict).tolist()
        for at, readings in trial.flagged.items():
            assert set(readings.repairs) <= set(TRIED[-1])
            assert ablation.served_label(readings, policy.current_policy()) == answer.label[at]


def test_the_table_has_each_hijack_at_each_round_with_and_without_the_witness(trials):
    clues, signs = tabulate(with_unwitnessed(trials))
    hijacks = signs[signs["hijacked"]]
    assert len(clues) == len(hijacks) and 35 < np.sum(hijacks["witnessed"]) < len(hijacks)
    assert hijacks["signs"]["hurried"].any(axis=0).tolist() == [True, False, False, False]
    assert np.mean(np.nanargmax(clues["clues"]["named"], axis=1) == 0) > 0.9


def test_an_ablation_has_a_row_for_every_part(trials, monkeypatch):
    monkeypatch.setattr(ablation, "fit_policy", lambda *_: policy.current_policy())
    text = ablation.ablation(trials, Tables.read())
    assert "| Nothing | 0.0 | 0.0 |" in text and "Score `patch`" in text
    assert all(f"Sign `{name}`" in text for name in Signs._fields[1:])
    blind = ablation.figures([each.flagged_by([]) for each in trials], policy.current_policy())
    assert blind.served > 0.9 and blind.lost == 0


def test_a_shield_keeps_the_policy_that_it_was_fitted_with(shield_path, tmp_path):
    lenient = policy.Policy(clues={"named": 1}, signs={"prior": -1})
    Shield(replace(Shield.load(shield_path).blueprint, policy=lenient)).save(tmp_path)
    assert Shield.load(tmp_path).blueprint.policy == lenient
