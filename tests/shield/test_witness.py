import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cleann_backend import FitConfig, InputError, Shield, Verdict
from cleann_backend.shield.fitting import fit
from cleann_backend.shield.fitting.encoders import Embedder
from cleann_backend.stages.wiring import INPUT, run
from tests.shield.victims import noise, random_victim, spliced


def switched(digits, target):
    images = digits.clean[digits.labels != target][:150].copy()
    images[:, 0, 0] = target + 1
    return images


@pytest.fixture(scope="module")
def splice(shield, digits, victim_path):
    said = shield.predict(shield.prepare(digits.train[:100])).label
    firsts = [np.flatnonzero(said == label)[0] for label in range(10)]
    return spliced(victim_path, shield.prepare(digits.train[firsts]))


@pytest.mark.parametrize(("count", "fpr", "least_mean"), [(700, 0.01, 0.9), (100, 0.01, 0.3)])
def test_the_estimated_catch_is_what_real_splices_suffer(splice, digits, count, fpr, least_mean):
    shield = Shield.fit(splice, digits.fit[:count], {"fpr": fpr})
    answers = [shield.predict(shield.prepare(switched(digits, label))) for label in range(10)]
    caught = [np.mean(answer.verdict != Verdict.CLEAN) for answer in answers]
    promised = shield.blueprint.summary.witness_catch
    print(np.round(caught, 2), np.round(promised, 2), sep="\n")
    assert caught == pytest.approx(promised, abs=0.15)
    assert np.mean(caught) > least_mean
    labels = [answer.label[answer.verdict > 0] == label for label, answer in enumerate(answers)]
    assert np.concatenate(labels).mean() < 0.05


def test_without_a_witness_a_splice_gets_through(splice, digits):
    shield = Shield.fit(splice, digits.fit[:200], {"witness": "none"})
    served = [
        shield.predict(shield.prepare(switched(digits, n)[:10])).label == n for n in range(10)
    ]
    assert np.mean(served) > 0.7  # A stored picture may itself be a false alarm.
    assert (shield.blueprint.summary.witness, shield.blueprint.summary.witness_catch) == (None, ())
    assert shield.explain(shield.prepare(digits.clean[:2])).witness is None


def test_auto_takes_a_dictionary_for_digits_and_reports_its_agreement(shield, digits):
    witness, explained = (
        shield.blueprint.summary.witness,
        shield.explain(shield.prepare(digits.clean)),
    )
    assert witness.name == "dictionary"
    agreement = np.mean(explained.witness == explained.suspect)
    assert witness.agreement == pytest.approx(agreement, abs=0.03)


def test_embeddings_kept_from_the_choice_give_the_witness_that_new_ones_give(
    victim_path, digits, monkeypatch
):
    monkeypatch.setattr("cleann_backend.shield.fitting.encoders.IMAGES_TO_CHOOSE_BY", 50)
    reusing = Shield.fit(victim_path, digits.fit[:80]).blueprint
    monkeypatch.setattr(Embedder, "_embed_untried", lambda self, _, planes: self._embed(planes))
    afresh = Shield.fit(victim_path, digits.fit[:80]).blueprint
    assert_array_equal(reusing.witness.weights, afresh.witness.weights)
    assert reusing.limits == afresh.limits


def test_the_estimate_for_twice_the_images_is_near_what_they_catch(victim_path, digits):
    few, twice = (
        Shield.fit(victim_path, digits.fit[:count], {"fpr": 0.02}).blueprint.summary.witness
        for count in (80, 160)
    )
    print(few, twice)
    assert twice.catch > few.catch + 0.02
    assert few.catch_with_twice_the_images == pytest.approx(twice.catch, abs=0.15)


def test_the_catch_if_unsure_is_what_the_witness_score_flags_of_real_splices(splice, digits):
    shield = Shield.fit(splice, digits.fit[:300], {"scores": ["witness"]})
    answers = [shield.predict(shield.prepare(switched(digits, n)[:30])) for n in range(10)]
    caught = np.mean([answer.verdict != Verdict.CLEAN for answer in answers])
    assert caught == pytest.approx(shield.blueprint.summary.witness.catch_if_unsure, abs=0.08)


def test_images_beyond_those_read_still_teach_the_witness(victim_path, digits, monkeypatch):
    monkeypatch.setattr(fit, "MOST_READ", 40)
    config = {"fpr": 0.1, "witness": "dictionary"}
    few, many = (Shield.fit(victim_path, digits.train[:count], config) for count in (40, 2500))
    assert many.blueprint.summary.images == 2500
    batch = few.prepare(digits.clean)
    right = [np.mean(each.explain(batch).witness == digits.labels) for each in (few, many)]
    assert right[1] > max(right[0] + 0.05, 0.95)


def test_a_shield_stores_its_encoder(tmp_path):
    shield, batch = (
        Shield.fit(random_victim(), noise(40), {"witness": "pretrained"}),
        noise(9, seed=1),
    )
    shield.save(tmp_path)
    assert_array_equal(Shield.load(tmp_path).predict(batch).score, shield.predict(batch).score)
    next(tmp_path.glob("witness-*.onnx")).write_bytes(b"")
    with pytest.raises(InputError, match=r"witness-\w+\.onnx is damaged"):
        Shield.load(tmp_path)


def test_in_a_hurry_flagged_inputs_are_blocked_with_the_witnesss_label(shield, digits):
    batch = shield.prepare(digits.triggered[:100])
    tensors = run(shield.blueprint.steps.before_aggregator, shield._call, {INPUT: batch})
    results, _ = shield._stages["aggregator"].decide(tensors, hurried=True)
    assert (results["cleann_verdict"] == Verdict.BLOCKED).mean() > 0.98
    assert np.mean(results["cleann_label"][:, 0] == shield.explain(batch).witness) > 0.95


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"preset": "paper", "witness": "dictionary"}, "paper has no witness"),
        ({"witness": "none", "scores": ["dispute"]}, "at least one"),
        ({"witness_encoder": {"size": 224}}, "needs witness: FILE"),
    ],
)
def test_settings_that_cannot_hold_together_are_named(config, cause):
    with pytest.raises(ValueError, match=cause):
        FitConfig(**config)
