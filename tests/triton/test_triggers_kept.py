"""No routine step takes away what a served shield has learned. None of this needs a server."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cleann_backend import CleannError, InputError, Shield
from cleann_backend.cli import run
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.repository import (
    export,
    read_served,
    republish,
    restore,
    switch,
    triggers,
)
from cleann_backend.triton.repository.disk import digest
from tests.shield.victims import DICTIONARY, DOORS, coded
from tests.triton.bare import BATCHED, write_bare

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(autouse=True)
def no_server_to_wait_for(monkeypatch):
    monkeypatch.setattr(switch, "SETTLE_SECONDS", 0)


@pytest.fixture(scope="module")
def victim(two_doors_path):
    return two_doors_path.with_name("victim.onnx")


@pytest.fixture(scope="module")
def doors(two_doors_path):
    return Shield.load(two_doors_path)


@pytest.fixture(scope="module")
def taught(doors, digits):
    return doors.learn_trigger(coded(digits, 4)[:6])[0]


@pytest.fixture
def model(victim, two_doors_path, taught, tmp_path):
    """A shield that took a model's place, and was then taught a trigger as `defend` teaches."""
    model = write_bare(tmp_path / "models" / "doors", victim, BATCHED)
    export(two_doors_path, model.parent, "doors", {"reject": "blocked"}, like=model)
    republish(read_served(model), taught.blueprint)
    return model


@pytest.fixture
def exporting(tmp_path):
    def save_and_export(shield, **options):
        shield.save(tmp_path / "given")
        return export(tmp_path / "given", tmp_path / "models", "doors", **options)

    return save_and_export


def known(model):
    return load_blueprint(read_served(model).shield).known_triggers


def targets(model):
    return sorted(lesson.target for lesson in known(model))


def recognised(model, digits, target=4):
    shield = Shield.load(read_served(model).shield)
    return np.mean(shield.predict(shield.prepare(coded(digits, target)[-50:])).reason == "trigger")


def test_repeating_the_first_export_changes_nothing(model, two_doors_path, capsys):
    before = digest(model.parent)
    run(["export", two_doors_path, "--repository", model.parent, "--like", model])
    assert digest(model.parent) == before
    assert f"Trigger {known(model)[0].id}, for class 4, was carried over" in capsys.readouterr().out


@pytest.mark.parametrize("options", [["--layout", "fused"], ["--drop-in"], ["--reset-settings"]])
def test_triggers_outlast_another_way_of_serving(model, two_doors_path, options):
    before = digest(read_served(model).shield)
    run(["export", two_doors_path, "--repository", model.parent, "--name", "doors", *options])
    assert digest(read_served(model).shield) == before


def test_a_new_fit_gets_the_triggers_unless_it_took_them_for_normal(
    model, exporting, victim, digits
):
    before, attacks = digest(model.parent), coded(digits, 4)[100:220]
    with pytest.raises(InputError, match=r"would not recognise them.*--triggers-from"):
        exporting(Shield.fit(victim, np.concatenate([attacks, digits.fit[:80]]), DICTIONARY))
    assert digest(model.parent) == before
    refitted = Shield.fit(victim, digits.fit[400:520], DICTIONARY)
    generation = exporting(refitted).generation
    assert load_blueprint(read_served(model).shield).summary == refitted.blueprint.summary
    assert recognised(model, digits) > 0.9
    assert exporting(refitted).generation == generation


def test_what_was_learned_by_hand_joins_what_was_learned_meanwhile(
    model, exporting, doors, digits, monkeypatch
):
    by_hand = doors.learn_trigger(coded(digits, DOORS[1])[:8])[0]
    with monkeypatch.context() as patch, pytest.raises(InputError, match="more than 1"):
        patch.setattr(triggers, "MOST_LESSONS", 1)
        exporting(by_hand)
    exporting(by_hand)
    assert all(recognised(model, digits, target) > 0.9 for target in DOORS)


def test_an_older_form_of_a_trigger_does_not_replace_a_later_one(model, exporting, taught, digits):
    confirmed = taught.learn_trigger(coded(digits, 4)[:40])[0]
    for shield in confirmed, taught:
        exporting(shield)
        assert [lesson.confirmed for lesson in known(model)] == [True]


def test_a_forgotten_trigger_goes_and_no_older_shield_brings_it_back(
    model, exporting, doors, taught
):
    forgot = taught.forget_trigger(known(model)[0].id)
    for shield, said in (forgot, "is no longer known"), (taught, "stays out"), (doors, ""):
        assert said in " ".join(exporting(shield).changes)
        served = load_blueprint(read_served(model).shield)
        assert (served.known_triggers, served.forgotten) == ((), forgot.blueprint.forgotten)


def test_forgetting_in_an_old_copy_spares_the_classs_other_triggers(model, exporting, taught):
    [first] = taught.blueprint.known_triggers
    second = replace(first, id="00000002", seen=first.seen + 1)
    republish(read_served(model), triggers.with_lessons(taught.blueprint, [first, second]))
    exporting(taught.forget_trigger(first.id))
    assert [lesson.id for lesson in known(model)] == [second.id]


def test_a_shield_that_cannot_hold_the_triggers_needs_drop_triggers(
    model, victim, victim_path, shield_path, digits, tmp_path
):
    Shield.fit(victim, digits.fit[:64], {"preset": "paper"}).save(tmp_path / "paper")
    (model / "4").mkdir()
    shutil.copy(victim_path, model / "4")
    before, where = digest(model.parent), ["--repository", model.parent, "--like", model]
    for shield, cause in (tmp_path / "paper", "paper preset"), (shield_path, "other weights"):
        with pytest.raises(InputError, match=rf"\(class 4\).*{cause}.*--drop-triggers"):
            run(["export", shield, *where])
    assert digest(model.parent) == before
    run(["export", shield_path, *where, "--drop-triggers"])
    assert digest(read_served(model).shield) == digest(shield_path)


def test_the_served_shield_itself_can_drop_its_triggers(model):
    run(["export", model, "--repository", model.parent, "--drop-triggers"])
    assert (targets(model), read_served(model).deployment.reject) == ([], "blocked")


def test_a_damaged_shield_is_not_taken_to_know_nothing(model, two_doors_path):
    next(read_served(model).shield.glob("weights-*")).write_bytes(b"")
    with pytest.raises(InputError, match=r"cannot be read.*--drop-triggers"):
        export(two_doors_path, model.parent, "doors")
    export(two_doors_path, model.parent, "doors", drop_triggers=True)
    assert targets(model) == []


def test_restore_keeps_the_shield_and_the_next_export_starts_from_it(model, victim, two_doors_path):
    shield, generation = digest(read_served(model).shield), read_served(model).generation
    for _ in range(2):
        assert digest(restore(model.parent, "doors").shield) == shield
    assert export(two_doors_path, model.parent, "doors", like=model).generation == generation
    shutil.rmtree(model.parent)
    export(two_doors_path, model.parent, "doors", like=write_bare(model, victim, BATCHED))
    assert read_served(model).deployment.reject == "never"


def test_a_shield_that_cannot_be_kept_is_not_removed(model, tmp_path):
    (tmp_path / "models-originals" / ".doors@restored.part").write_text("in the way")
    before = digest(model.parent)
    with pytest.raises(CleannError, match="Cannot keep a copy"):
        restore(model.parent, "doors")
    assert digest(model.parent) == before


def test_a_pipeline_that_copies_the_bare_model_in_again_loses_nothing(
    model, victim, two_doors_path
):
    generation = read_served(model).generation
    shutil.rmtree(model)
    write_bare(model, victim, BATCHED)
    assert export(two_doors_path, model.parent, "doors", like=model).generation == generation


@pytest.mark.parametrize("format", ["repositories", "format2", "format3"])
@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_released_repository_keeps_its_shield_through_a_change_of_settings(
    tmp_path, format, layout
):
    model = min(shutil.copytree(RELEASED / format / layout, tmp_path / "models").iterdir())
    before = read_served(model)
    shield = digest(before.shield)
    export(model, model.parent, model.name, {"max_queue": 7})
    after = read_served(model)
    assert digest(after.shield) == shield
    assert after.deployment.model_dump() == before.deployment.model_dump() | {"max_queue": 7}


@pytest.mark.parametrize(
    ("learned", "plain"),
    [("shields/learned", "shields/default"), ("format2/shields/tint", "format2/shields/encoder")],
)
def test_the_triggers_of_a_released_shield_are_carried_over(tmp_path, learned, plain):
    for shield in learned, plain:
        export(RELEASED / shield, tmp_path / "models", "old")
    before = load_blueprint(RELEASED / learned)
    after = load_blueprint(read_served(tmp_path / "models" / "old").shield)
    assert [each.id for each in after.known_triggers] == [each.id for each in before.known_triggers]
    assert before.known_triggers and after.limits == before.limits
    assert [each.name for each in after.detectors] == [each.name for each in before.detectors]
