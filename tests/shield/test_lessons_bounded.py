"""A client who feigns attack after attack can neither spend clean accuracy nor stop learning."""

from contextlib import suppress

import numpy as np
import pytest

from cleann_backend import InputError, Shield
from cleann_backend.shield.learning import teacher, with_lessons
from tests.shield.victims import DICTIONARY, spliced

FEIGNS, INPUTS = 60, 12


@pytest.fixture(scope="module")
def fresh(shield, victim_path, digits):
    """A thin fit. Each door of its victim shows it an ordinary digit, which lessons then fear."""
    pictures = digits.train[:200]
    pictures = pictures[shield.predict(shield.prepare(pictures)).label != digits.target][:FEIGNS]
    return Shield.fit(spliced(victim_path, shield.prepare(pictures)), digits.fit[:150], DICTIONARY)


@pytest.fixture(scope="module")
def full(fresh, digits):
    """The shield at its cap, and the quarantine that brought it there."""
    shield, quarantine = fresh, []
    for door in range(FEIGNS):
        feigned = digits.train[door * INPUTS :][:INPUTS].copy()
        feigned[:, 0, 0] = door + 1
        with suppress(InputError):
            shield = shield.learn_trigger(feigned)[0]
            quarantine += list(feigned)
        if len(shield.blueprint.known_triggers) == teacher.MOST_LESSONS:
            return shield, quarantine
    raise AssertionError(f"Only {len(shield.blueprint.known_triggers)} feigns were learned.")


def accuracy(shield, digits):
    return np.mean(shield.predict(shield.prepare(digits.clean)).label == digits.labels)


def test_sixteen_lessons_together_cost_under_a_point(fresh, full, digits):
    shield, _ = full
    assert len({each.target for each in shield.blueprint.known_triggers if each.guards}) > 5
    assert accuracy(fresh, digits) - accuracy(shield, digits) <= 0.01


def test_sharing_the_budget_again_changes_nothing_and_a_lone_lesson_gets_its_share_back(full):
    def strictness(lessons):
        known = with_lessons(blueprint, lessons).known_triggers
        return [(each.threshold, each.guard_margin) for each in known]

    blueprint = full[0].blueprint
    lessons = blueprint.known_triggers
    assert strictness(lessons) == [(each.threshold, each.guard_margin) for each in lessons]
    last = max(lessons, key=lambda each: (each.guards, each.threshold, each.guard_margin))
    [(threshold, margin)] = strictness([last])
    assert threshold < last.threshold and margin < last.guard_margin


def test_a_real_attack_is_learned_among_them_and_learning_then_rests(fresh, full, digits, tmp_path):
    shield, quarantine = full
    quarantine = [*quarantine, *digits.triggered[:40]]
    shield, report = shield.learn_trigger(quarantine, recent=True)
    assert ("learned", digits.target) in [(each.act, each.target) for each in report.changes]
    assert len(shield.blueprint.known_triggers) == teacher.MOST_LESSONS
    answer = shield.predict(shield.prepare(digits.triggered[100:]))
    assert np.mean(answer.reason == "trigger") > 0.95
    assert np.mean(answer.label == digits.target) < 0.01
    assert accuracy(fresh, digits) - accuracy(shield, digits) <= 0.01

    with pytest.raises(InputError, match="nothing new"):
        for _ in range(3):
            shield.save(tmp_path)
            shield = Shield.load(tmp_path).learn_trigger(quarantine, recent=True)[0]
