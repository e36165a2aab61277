import numpy as np
import pytest

from cleann_backend.analysis.decision.policy import Policy, current_policy
from cleann_backend.analysis.decision.readings import UNDONE, Readings, without
from cleann_backend.analysis.detectors import SHARES, witness

KNOWN = (0.95,) * 4
rule = current_policy().rule


def read(
    labels, suspicion, probe, witnessed=None, familiarity=KNOWN, remote=1.0, names=(), **scores
):
    """The input, then its repairs: the victim's label and the feature check. Then the opinions."""
    logits, votes = (10.0 * np.eye(4)[rows] - 10 for rows in (labels, [probe] * len(labels)))
    unseen, testimony, familiarity = np.where(familiarity, 0, -1e4), None, np.array(familiarity)
    if witnessed is not None:
        said = np.eye(4)[witnessed]
        testimony = witness.Testimony(10 * said + unseen, 10 * said, remote * (1.6 - 0.6 * said))
    return Readings(
        logits,
        np.array(suspicion, float),
        votes + unseen,
        votes,
        familiarity,
        dict.fromkeys(SHARES, 0.0) | scores,
        familiarity,
        testimony,
        agreement=0.92,
        repairs=names or ("window", "zoomed in", "smoothed", "wave")[: len(labels) - 1],
    )


@pytest.mark.parametrize("witnessed", [None, 2])
def test_the_calmest_repair_that_leaves_the_suspect_class_answers(witnessed):
    readings = read([0, 0, 2, 2], [5, 4, 0.6, 0.2], 2, witnessed, patch=3)
    assert rule(readings).is_hijack
    assert readings.best_repair(rule(readings).rival) == 3


def test_a_repair_that_fails_the_feature_check_only_informs_the_guess():
    readings = read([0, 0, 2], [5, 4, 3], probe=2)
    assert (readings.best_repair(2), rule(readings).rival) == (None, 2)


@pytest.mark.parametrize("witnessed", [None, 1])
def test_no_oddness_and_no_weights_change_an_answer_that_nothing_contradicts(witnessed):
    readings = read([1, 1, 1], [9, 9, 9], 1, witnessed, **dict.fromkeys(SHARES, 50.0))
    eager = Policy(clues=current_policy().clues, signs={"prior": 100})
    assert rule(readings).log_odds == eager.rule(readings).log_odds == -np.inf


def test_the_witness_alone_overrules_a_victim_that_looks_clean_inside():
    ruling = rule(read([0, 0, 0], [0.2, 0.2, 0.2], probe=0, witnessed=3, surprise=1.5))
    assert (ruling.is_hijack, ruling.rival) == (True, 3)


def test_the_same_objection_counts_for_less_against_a_thin_class():
    def log_odds(familiarity):
        return rule(
            read([0, 0, 0], [0.2] * 3, 0, 3, (familiarity, *KNOWN[1:]), surprise=1.5)
        ).log_odds

    assert log_odds(0.95) > 0
    assert log_odds(1 / 3) + 0.5 < log_odds(0.6) < log_odds(0.95)


def test_a_class_of_two_images_keeps_an_image_that_lies_as_near_as_a_member():
    def is_hijack(familiarity, remote):
        known = (familiarity, *KNOWN[1:])
        return rule(read([0, 0, 0], [0.2] * 3, 0, 3, known, remote, surprise=1.5)).is_hijack

    assert not is_hijack(1 / 2, remote=0.5)
    assert is_hijack(1 / 2, remote=1) and is_hijack(0.95, remote=0.5)


def test_one_stray_repair_does_not_overrule_the_victim_and_the_witness():
    assert not rule(read([1, 1, 2, 1, 1], [0.3] * 5, probe=1, witnessed=1, patch=3)).is_hijack


def test_votes_against_an_unseen_class_do_not_count_unless_the_image_is_recognised():
    unseen = (0, 0.95, 0.95, 0.95)
    assert not read([0, 0], [3, 3], 1, 1, unseen, remote=2).is_contradicted
    assert read([0, 0], [3, 3], 1, 1, unseen, remote=1).is_contradicted


def test_a_repair_may_answer_with_a_class_that_has_no_fit_image():
    ruling = rule(read([0, 3], [3, 0.3], 1, 1, familiarity=(0, 0.3, 0.3, 0), patch=3, surprise=2))
    assert (ruling.is_hijack, ruling.rival) == (True, 3)


def test_undoing_a_learned_trigger_outweighs_other_repairs():
    def rival(last):
        return rule(read([0, 1, 1, 2], [5, 0.3, 0.3, 0.3], 0, names=("window", "spot", last))).rival

    assert (rival("wave"), rival(f"{UNDONE}0")) == (1, 2)


def test_one_repair_settles_a_sticker_only_if_it_frees_the_image():
    assert rule(read([0, 2], [5, 0.3], 2, 2, patch=3)).is_plain
    assert not rule(read([0, 0], [5, 0.3], 2, 2, patch=3)).is_plain


def test_readings_can_be_cut_down_to_some_repairs():
    readings = read([0, 1, 2, 3], [5, 4, 3, 2], probe=0).only({"zoomed in"})
    assert (readings.repairs, readings.labels.tolist()) == (("zoomed in",), [0, 2])
    assert readings.suspicion.tolist() == [5, 3]


def test_a_guess_is_finite_and_never_the_suspect():
    for logits in ([0, 0, 0], [np.inf, -np.inf, -np.inf], [np.nan] * 3):
        guess = without(np.array(logits, np.float32), 0)
        assert np.isfinite(guess).all()
        assert guess.argmax() != 0
