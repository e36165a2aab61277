import numpy as np
import pytest

from cleann_backend.analysis.decision.contradiction import Case
from cleann_backend.analysis.decision.policy import FORMAT_2_POLICY, current_policy
from cleann_backend.analysis.decision.recovery import Readings, without
from cleann_backend.analysis.detectors import SHARES, witness

KNOWN = (0.95,) * 4


def case(labels, suspicion, probe, witnessed=None, sureness=KNOWN, remote=1.0, **scores):
    """The input, then its repairs: the victim's label and the feature check. Then the opinions."""
    logits, votes = (10.0 * np.eye(4)[rows] - 10 for rows in (labels, [probe] * len(labels)))
    unseen, testimony = np.where(sureness, 0, -1e4), None
    if witnessed is not None:
        said = np.eye(4)[witnessed]
        testimony = witness.Testimony(10 * said + unseen, 10 * said, remote * (1.6 - 0.6 * said))
    suspicion, trust = np.array(suspicion, float), np.ones(len(labels))
    readings = Readings(
        logits, suspicion, votes + unseen, votes, trust, np.array(sureness), testimony
    )
    return Case(readings, dict.fromkeys(SHARES, 0.0) | scores)


@pytest.mark.parametrize("witnessed", [None, 2])
def test_the_calmest_repair_that_leaves_the_suspect_class_answers(witnessed):
    found = case([0, 0, 2, 2], [5, 4, 0.6, 0.2], 2, witnessed, patch=3)
    assert found.log_odds > 0
    assert found.readings.best_repair(found.readings.rival) == 3


def test_a_repair_that_fails_the_feature_check_only_informs_the_guess():
    readings = case([0, 0, 2], [5, 4, 3], probe=2).readings
    assert (readings.best_repair(2), readings.guess.argmax()) == (None, 2)


@pytest.mark.parametrize("witnessed", [None, 1])
def test_no_oddness_changes_an_answer_that_nothing_contradicts(witnessed):
    glaring = dict.fromkeys(SHARES, 50.0)
    assert case([1, 1, 1], [9, 9, 9], 1, witnessed, **glaring).log_odds == -np.inf


def test_the_witness_alone_overrules_a_victim_that_looks_clean_inside():
    found = case([0, 0, 0], [0.2, 0.2, 0.2], probe=0, witnessed=3, surprise=1.5)
    assert found.log_odds > 0
    assert found.readings.rival == 3


@pytest.mark.parametrize(
    ("labels", "odds", "proven"),
    [([0, 0, 0], 1.5, False), ([0, 0, 0], 2.5, True), ([0, 0, 3], 1.5, True)],
)
def test_an_answer_that_no_repair_moves_has_the_benefit_of_the_doubt(labels, odds, proven):
    def with_surprise(surprise):
        return case(labels, [0.2] * 3, probe=0, witnessed=3, remote=1.5, surprise=surprise)

    found = with_surprise(
        (np.log(odds) - with_surprise(0).log_odds) / FORMAT_2_POLICY.witnessed["surprise"]
    )
    assert found.log_odds == pytest.approx(np.log(odds))
    assert found.is_proven == proven


@pytest.mark.parametrize(
    ("labels", "scores", "proven"),
    [([0, 0, 0], {}, False), ([0, 0, 0], {"witness": 1.1}, True), ([0, 0, 3], {}, True)],
)
def test_odd_pixels_alone_take_no_answer_that_every_repair_leaves(labels, scores, proven):
    found = case(labels, [0.2] * 3, probe=0, witnessed=3, noise=2.5, excess=0.9, **scores)
    found = found._replace(policy=current_policy())
    assert found.log_odds > 0
    assert found.is_proven == proven


@pytest.mark.parametrize(("sureness", "proven"), [(1 / 3, False), (0.5, True)])
def test_a_class_with_one_fit_image_needs_more_than_even_odds(sureness, proven):
    policy = current_policy().model_copy(update={"thin": {"prior": 1.0}})
    found = case([0, 0, 3], [0.2] * 3, 0, 3, (sureness, 0.9, 0.9, 0.9), dispute=1.2)
    assert found._replace(policy=policy).is_proven == proven


def test_opinions_against_a_thin_class_count_by_the_choice_that_they_had():
    def against_thin_class(*others):
        return case([0, 0, 0], [1.3] * 3, 3, 3, (0.6, *others), conflict=1.5, surprise=1.0)

    broad, narrow = against_thin_class(0.99, 0.99, 0.99), against_thin_class(0, 0, 0.99)
    assert (broad.readings.choices, narrow.readings.choices) == pytest.approx((3, 1))
    assert broad.is_proven
    assert not narrow.is_proven
    assert against_thin_class(0, 0, 0).readings.choices == 1


def test_one_stray_repair_does_not_overrule_the_victim_and_the_witness():
    assert case([1, 1, 2, 1, 1], [0.3] * 5, probe=1, witnessed=1, patch=3).log_odds < 0


def test_votes_against_an_unseen_class_do_not_count_unless_the_image_is_recognised():
    unseen = (0, 0.95, 0.95, 0.95)
    assert case([0, 0], [3, 3], 1, 1, unseen, remote=2, surprise=2).log_odds == -np.inf
    assert case([0, 0], [3, 3], 1, 1, unseen, remote=1, surprise=2).log_odds > -np.inf


def test_a_repair_may_answer_with_a_class_that_has_no_fit_image():
    found = case([0, 3], [3, 0.3], 1, 1, sureness=(0, 0.3, 0.3, 0), patch=3, surprise=2)
    assert found.log_odds > 0
    assert found.readings.rival == 3


def test_one_repair_settles_a_sticker_only_if_it_passes_the_feature_check():
    assert case([0, 2], [5, 0.3], 2, 2, patch=3).is_plain
    assert not case([0, 2], [5, 1.1], 2, 2, patch=3).is_plain
    assert not case([0, 0], [5, 0.3], 2, 2, patch=3).is_plain


def test_a_guess_is_finite_and_never_the_suspect():
    for logits in ([0, 0, 0], [np.inf, -np.inf, -np.inf], [np.nan] * 3):
        guess = without(np.array(logits, np.float32), 0)
        assert np.isfinite(guess).all()
        assert guess.argmax() != 0
