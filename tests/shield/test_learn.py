from dataclasses import replace

import numpy as np
import pytest

from cleann_backend import InputError, Shield, Verdict
from tests.shield.victims import DICTIONARY, spliced


def test_the_trigger_is_found_among_false_alarms_and_undone(shield, digits, tmp_path):
    noise = np.random.default_rng(0).integers(0, 256, (15, 28, 28, 1), np.uint8)
    images = np.concatenate([digits.triggered[:100], digits.clean[:100], noise])
    learned, trigger = shield.learn_trigger(images)
    square = (digits.triggered == 255).all(axis=(0, 3))
    assert trigger.target == digits.target
    assert (trigger.picture[0, 0][square] > 0.9).all()
    assert (trigger.keep[square] == 0).all()
    assert (trigger.keep[~square] > 0).mean() > 0.98

    learned.save(tmp_path)
    batch, truth = shield.prepare(digits.triggered[100:]), digits.truth[100:]
    before, after = shield.predict(batch), Shield.load(tmp_path).predict(batch)
    assert np.mean(after.label == truth) >= np.mean(before.label == truth) - 0.01
    assert np.mean(after.verdict == Verdict.REPAIRED) > 0.95
    assert (after.score >= before.score).all()
    assert trigger.recognised > 0.85


def test_triggers_that_were_seen_are_caught_by_their_own_score(
    shield, digits, victim_path, tmp_path
):
    """The victim has two backdoors, set off by faint patterns."""
    said = shield.predict(shield.prepare(digits.train[:100])).label
    pictures = shield.prepare(digits.train[[np.flatnonzero(said == c)[0] for c in (4, 7)]])
    learned = first = Shield.fit(spliced(victim_path, pictures), digits.fit[:200], DICTIONARY)
    attacks = []
    for code, target in (1, 4), (2, 7):
        pattern = np.random.default_rng(code).integers(0, 20, (28, 28, 1))
        images = np.minimum(digits.clean[digits.labels != target] + pattern, 255).astype(np.uint8)
        images[:, 0, 0] = code
        learned, _ = learned.learn_trigger(images[:100])
        attacks.append((first.prepare(images[100:400]), target))
    learned.save(tmp_path)
    learned = Shield.load(tmp_path)
    assert [trigger.target for trigger in learned.blueprint.known_triggers] == [4, 7]
    config = learned.blueprint.config.model_copy(update={"scores": ("residual",)})
    alone = Shield(replace(learned.blueprint, config=config))
    for batch, target in attacks:
        answer = alone.predict(batch)
        assert np.mean(answer.reason == "trigger") > 0.99
        assert np.mean(answer.label == target) < 0.02
    assert np.mean(alone.predict(first.prepare(digits.clean)).reason == "trigger") < 0.01


def test_a_forgotten_trigger_is_not_learned_from_new_images(shield, digits, tmp_path):
    learned, report = shield.learn_trigger(digits.triggered[:30])
    learned.forget_trigger(id := report.changes[0].id).save(tmp_path)
    with pytest.raises(InputError, match=f"carry trigger {id}, which a person took out"):
        Shield.load(tmp_path).learn_trigger(digits.triggered[30:200])


def test_clean_images_share_no_trigger(shield, digits):
    with pytest.raises(InputError, match="share no trigger: the shield flags"):
        shield.learn_trigger(digits.clean)


def test_flagged_noise_shares_no_trigger(shield):
    noise = np.random.default_rng(0).integers(0, 256, (200, 28, 28, 1), np.uint8)
    with pytest.raises(InputError, match=r"share no trigger.* of those are noise"):
        shield.learn_trigger(noise)


def test_the_paper_preset_says_that_it_cannot_learn(paper_shield, digits):
    with pytest.raises(InputError, match="paper preset"):
        paper_shield.learn_trigger(digits.triggered)
