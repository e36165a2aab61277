"""Learning from a quarantine whose contents an attacker chose."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import InputError, Shield
from cleann_backend.analysis.learned.baseline import Baseline
from cleann_backend.shield.learning import teacher, with_lessons
from tests.shield.victims import DOORS, coded


@pytest.fixture(scope="module")
def doors(two_doors_path):
    return Shield.load(two_doors_path)


@pytest.fixture(scope="module")
def taught(doors, digits):
    return doors.learn_trigger(coded(digits, 4)[:6])[0]


def targets(shield):
    return sorted(lesson.target for lesson in shield.blueprint.known_triggers)


def served(shield, images):
    return shield.predict(shield.prepare(images)).label


def test_six_images_teach_a_trigger_and_later_ones_confirm_it(doors, taught, digits):
    attacks = coded(digits, 4)
    assert np.mean(taught.predict(taught.prepare(attacks[100:])).reason == "trigger") > 0.99
    assert not taught.blueprint.known_triggers[0].confirmed
    confirmed, learned = taught.learn_trigger(attacks[:40])
    [lesson] = confirmed.blueprint.known_triggers
    assert (lesson.id, lesson.confirmed) == (taught.blueprint.known_triggers[0].id, True)
    assert [change.act for change in learned.changes] == ["improved"]
    assert 4 in served(doors, attacks[100:]) and 4 not in served(confirmed, attacks[100:])
    assert np.mean(served(confirmed, digits.clean) != served(doors, digits.clean)) < 0.007


def test_each_attack_in_a_crowded_quarantine_is_learned_once(doors, digits):
    noise = np.random.default_rng(0).integers(0, 256, (200, 28, 28, 1), np.uint8)
    answer = doors.predict(doors.prepare(digits.clean))
    alarms = digits.clean[answer.verdict != 0]
    attacks = [coded(digits, target)[:size] for target, size in zip(DOORS, (40, 8), strict=True)]
    quarantine = np.concatenate([noise, alarms, alarms[:1].repeat(120, 0), *attacks])
    learned, report = doors.learn_trigger(quarantine)
    assert targets(learned) == sorted(DOORS)
    assert (report.target, len(report.changes)) == (DOORS[0], 2)
    for again in learned, Shield(learned.blueprint):
        with pytest.raises(InputError, match="already knows"):
            again.learn_trigger(quarantine)


def test_the_same_images_with_another_faint_trigger_are_no_copies(doors, digits):
    first = coded(digits, 4)[np.isin(digits.labels[digits.labels != 4], DOORS, invert=True)][:8]
    second = first.copy()
    second[:, 0, 0] = 2
    assert targets(doors.learn_trigger(np.concatenate([first, second]))[0]) == sorted(DOORS)


def test_grainy_copies_of_one_attack_count_once(doors, digits):
    copies = doors.prepare(coded(digits, 4)[:1]).repeat(50, 0)
    copies[:, :, 1:] += np.random.default_rng(0).normal(0, 0.01, copies[:, :, 1:].shape)
    with pytest.raises(InputError, match="flags 1 distinct"):
        doors.learn_trigger(copies)


def drifting(shield, digits, target):
    """Its one lesson takes every digit of some kinds for a trigger, as one from drift would."""
    blueprint = shield.blueprint
    [lesson], baseline = blueprint.known_triggers, blueprint.baseline
    evidence = lesson.evidence.model_copy(update={"sureness": 0.0, "usual_score": 2.0})
    everything = replace(lesson, weights=0 * lesson.weights, bias=2.0, evidence=evidence)
    assert lesson.target == target and baseline
    return Shield(with_lessons(blueprint, [everything]))


@pytest.mark.parametrize("source", ["upheld", "disobeyed", "traffic"])
def test_a_lesson_is_withdrawn_when_the_evidence_turns(taught, digits, source):
    mistaken = drifting(taught, digits, 4)
    images = digits.clean[(digits.labels == 4) == (source == "upheld")][:30]
    given = {"images": [], "traffic": images} if source == "traffic" else {"images": images}
    learned, report = mistaken.learn_trigger(**given)
    assert (targets(learned), report.changes[0].act) == ([], "withdrawn")
    assert "drift" in report.changes[0].reason
    assert set(learned.blueprint.limits_in_use) == set(learned.blueprint.config.shares)


def test_until_it_is_confirmed_a_mistaken_lesson_costs_little(doors, taught, digits):
    fours = digits.clean[digits.labels == 4]
    assert np.mean(served(drifting(taught, digits, 4), fours) != served(doors, fours)) < 0.15


def test_decoys_cannot_remove_a_trigger_that_is_proven(shield, digits):
    taught = shield.learn_trigger(digits.triggered[:30])[0]
    square = (digits.triggered == 255).all(axis=0)
    decoys = np.where(square, np.uint8(255), digits.clean[digits.labels == digits.target][:30])
    try:
        taught = taught.learn_trigger(np.concatenate([digits.triggered[:30], decoys]))[0]
    except InputError:
        assert targets(taught) == [digits.target]
    answer = taught.predict(taught.prepare(digits.triggered[100:]))
    assert np.mean(answer.reason == "trigger") > 0.95


def test_a_full_shield_gives_up_only_an_idle_trigger(taught, digits, monkeypatch):
    monkeypatch.setattr(teacher, "MOST_LESSONS", 1)
    both = np.concatenate([coded(digits, 4)[:6], coded(digits, 2)[:10]])
    with pytest.raises(InputError):
        taught.learn_trigger(both)
    assert targets(taught.learn_trigger(coded(digits, 2)[:10])[0]) == [2]


def test_a_full_shield_makes_room_for_far_more_evidence_and_never_takes_turns(
    taught, digits, monkeypatch
):
    monkeypatch.setattr(teacher, "MOST_LESSONS", 1)
    both = np.concatenate([coded(digits, 4)[:6], coded(digits, 2)[:20]])
    replaced = taught.learn_trigger(both)[0]
    assert targets(replaced) == [2]
    with pytest.raises(InputError, match="nothing new"):
        replaced.learn_trigger(both)


@pytest.mark.parametrize("how", ["withdrawn", "forgotten"])
def test_a_lesson_that_was_taken_out_comes_back_only_on_new_inputs(taught, digits, tmp_path, how):
    if how == "withdrawn":
        without = drifting(taught, digits, 4).learn_trigger([], traffic=digits.clean[:30])[0]
    else:
        without = taught.forget_trigger(taught.blueprint.known_triggers[0].id)
    without.save(tmp_path)
    without = Shield.load(tmp_path)
    with pytest.raises(InputError, match="withdrawn or forgotten"):
        without.learn_trigger(coded(digits, 4)[:6])
    if how == "withdrawn":
        assert targets(without.learn_trigger(coded(digits, 4)[:12])[0]) == [4]
    else:
        with pytest.raises(InputError, match="a person took out"):
            without.learn_trigger(coded(digits, 4)[:60])
        both = np.concatenate([coded(digits, 4)[:20], coded(digits, 2)[:10]])
        other, report = without.learn_trigger(both)
        assert (targets(other), [each.target for each in report.returns]) == ([2], [4])


def test_false_alarms_do_not_keep_a_guard_up(doors, digits):
    guarded = doors.learn_trigger(coded(digits, 2)[:10])[0]
    assert guarded.blueprint.known_triggers[0].guards
    told = guarded.explain(guarded.prepare(digits.train))
    alarms = (told.prediction.verdict != 0) & (told.witness != told.suspect)
    assert np.count_nonzero(alarms & (told.suspect == 2)) >= teacher.LEAST_IMAGES
    calm = guarded.learn_trigger(digits.train[alarms], recent=True)[0]
    assert not any(each.guards for each in calm.blueprint.known_triggers if each.target == 2)


def test_a_lesson_is_stored_whole_and_can_be_forgotten(doors, taught, digits, tmp_path):
    taught.save(tmp_path)
    loaded, batch = (
        Shield.load(tmp_path),
        doors.prepare([*coded(digits, 4)[:30], *digits.clean[:30]]),
    )
    assert_array_equal(loaded.predict(batch).score, taught.predict(batch).score)
    [lesson] = loaded.blueprint.known_triggers
    assert lesson.evidence == taught.blueprint.known_triggers[0].evidence
    assert_array_equal(
        loaded.forget_trigger(lesson.id).predict(batch).score, doors.predict(batch).score
    )
    with pytest.raises(InputError, match=f"It knows {lesson.id}"):
        loaded.forget_trigger("other")


def test_a_new_fit_keeps_the_triggers_and_is_screened_by_them(
    two_doors_path, victim_path, taught, digits
):
    victim = two_doors_path.with_name("victim.onnx")
    images = np.concatenate([coded(digits, 4)[-30:], digits.fit[400:600]])
    again = Shield.fit(victim, images, triggers_from=taught)
    assert set(range(30)) <= set(again.blueprint.summary.suspects)
    assert again.blueprint.summary.expected_fpr == pytest.approx(0.01)
    assert again.blueprint.known_triggers[0].id == taught.blueprint.known_triggers[0].id
    assert np.mean(again.predict(again.prepare(coded(digits, 4)[:100])).reason == "trigger") > 0.95
    with pytest.raises(InputError, match="same victim"):
        Shield.fit(victim_path, digits.fit[:50], triggers_from=taught)


def baseline(rows, objections=()):
    rng, count = np.random.default_rng(1), len(rows)
    groups, labels = np.array([[0, rows.shape[1]]]), np.arange(count) % 4
    return Baseline(rows, groups, labels, rng.random(count), np.array(objections), np.inf, 0.01)


@pytest.mark.parametrize("width", [20, 2000])
def test_a_threshold_holds_on_new_clean_rows_however_loud_the_attacker_is(width):
    rng = np.random.default_rng(0)
    clean, fresh, carriers = (rng.normal(size=(n, width)) for n in (400, 5000, 6))
    for loudness in 2, 200:
        found = baseline(clean).discriminant(carriers + loudness, 0, fpr=0.05)
        scores = fresh @ found.weights + found.bias
        assert found.recognised == 1
        assert 0.001 < np.mean(scores > 1) < 0.025
        assert_allclose(np.median(scores), 0, atol=0.15)


def test_a_guard_is_as_strict_as_the_witness_has_earned():
    rng, rows = np.random.default_rng(0), np.zeros((400, 1))
    strong, weak = (
        baseline(rows, rng.uniform(1, 9, 400) * (rng.random(400) < p)) for p in (0.01, 0.5)
    )
    assert strong.guard_margin(0) < 0.1 and weak.guard_margin(0) > 8
    assert weak.guard_margin(0, harm=0.002) > weak.guard_margin(0)
    assert strong.guard_margin(9) == baseline(rows).guard_margin(0) == np.inf


def test_a_handful_that_undoing_happens_to_free_is_withdrawn_like_any_drift(taught, digits):
    [lesson] = drifting(taught, digits, 4).blueprint.known_triggers
    evidence = lesson.evidence.model_copy(update={"sureness": 0.5, "images": 4})
    lucky = replace(lesson, undoable=True, guard_margin=np.inf, evidence=evidence)
    mistaken = Shield(with_lessons(taught.blueprint, [lucky]))
    assert targets(mistaken.learn_trigger(digits.clean[digits.labels != 4][:30])[0]) == []


def test_many_inputs_confirm_a_pattern_at_once_and_its_guard_relaxes(shield, digits):
    few, many = (shield.learn_trigger(digits.triggered[:n])[0].blueprint for n in (12, 60))
    [unconfirmed], [confirmed] = few.known_triggers, many.known_triggers
    assert not unconfirmed.confirmed and confirmed.suffices and confirmed.guards
    members = many.baseline.objections[many.baseline.labels == digits.target]
    assert np.count_nonzero(members > confirmed.guard_margin) <= 1
