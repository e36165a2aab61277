"""Shields as the releases wrote them, with the answers that they gave then.

Format 1's victim has random weights. Format 2's tells four shapes apart, and obeys a tint and a
patch. Its `encoder` is one random convolution; `tint` is that shield after learning the tint, and
`pattern` after learning the patch as well. Format 3's have the same victim: `hard-look` has two
random convolutions for encoders, and `taught` is that shield after learning both triggers.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import InputError, Shield
from cleann_backend.triton.evidence.folder import EvidenceFolder

RELEASED = Path(__file__).parent / "shields"
FORMAT_2, FORMAT_3 = (Path(__file__).parent / f"format{number}" for number in (2, 3))
SHAPES = [2, 3, 1, 1, 3, 0, 3, 3, 1, 0, 1, 2, 3, 0, 3, 0, 2, 2, 0, 2, 1, 3, 1, 0, 1, 1, 3, 0]
"""What the first images show. The others are noise, or mixtures of two shapes."""


@pytest.mark.parametrize("name", ["default", "paper", "learned"])
@pytest.mark.parametrize("engine", ["cpu", "onnx"])
def test_a_released_shield_scores_as_it_did_and_is_saved_whole(name, engine, tmp_path):
    recorded, old = np.load(RELEASED / "answers.npz"), Shield.load(RELEASED / name, engine=engine)
    old.save(tmp_path)
    passed = recorded[f"{name}.verdict"] == 0
    assert passed.any() and not passed.all()
    for shield in old, Shield.load(tmp_path):
        answer = shield.predict(recorded["inputs"])
        assert_allclose(answer.score, recorded[f"{name}.score"], rtol=2e-3, atol=2e-3)
        assert_array_equal(answer.verdict == 0, passed)
        assert_array_equal(answer.mask, recorded[f"{name}.mask"])
        assert_allclose(answer.output[passed], recorded[f"{name}.output"][passed], atol=1e-3)
        assert shield.blueprint.config.witness == "none"
        assert len(shield.blueprint.known_triggers) == (name == "learned")


def assert_answers_as_recorded(answer, name, folder=FORMAT_2):
    """An old shield gets today's policy. It must flag the same inputs, and get no fewer right."""
    stored = np.load(folder / "answers.npz")
    then = {key.partition(".")[2]: stored[key] for key in stored if key.startswith(f"{name}.")}
    passed = then["verdict"] == 0
    assert set(then["verdict"]) == {0, 1, 2}
    assert_array_equal(answer.verdict == 0, passed)
    assert_array_equal(answer.reason, then["reason"])
    assert_array_equal(answer.mask, then["mask"])
    assert_allclose(answer.score, then["score"], rtol=5e-3, atol=5e-3)
    assert_allclose(answer.output[passed], then["output"][passed], rtol=5e-3, atol=2e-2)
    now, before = (np.sum(each[: len(SHAPES)] == SHAPES) for each in (answer.label, then["label"]))
    assert now >= before


@pytest.mark.parametrize(
    ("folder", "name", "targets"),
    [
        (FORMAT_2, "dictionary", []),
        (FORMAT_2, "encoder", []),
        (FORMAT_2, "tint", [1]),
        (FORMAT_2, "pattern", [1, 2]),
        (FORMAT_3, "dictionary", []),
        (FORMAT_3, "hard-look", []),
        (FORMAT_3, "taught", [1, 2]),
    ],
)
@pytest.mark.parametrize("engine", ["cpu", "onnx"])
def test_a_shield_with_a_witness_answers_as_well_as_it_did_and_is_saved_whole(
    folder, name, targets, engine, tmp_path
):
    recorded = np.load(folder / "answers.npz")
    old = Shield.load(folder / "shields" / name, engine=engine)
    old.save(tmp_path)
    for shield in old, Shield.load(tmp_path):
        answer = shield.predict(shield.prepare(recorded["images"]))
        assert_answers_as_recorded(answer, name, folder)
        assert_array_equal(answer.changed, answer.label != recorded["victim.label"])
        assert sorted(trigger.target for trigger in shield.blueprint.known_triggers) == targets


def test_a_shield_too_old_to_learn_says_so_and_a_new_fit_keeps_its_triggers():
    old, images = FORMAT_2 / "shields" / "pattern", np.load(FORMAT_2 / "answers.npz")["images"]
    with pytest.raises(InputError, match="Fit it again with --triggers-from"):
        Shield.load(old).learn_trigger(images)
    grain = np.random.default_rng(0).integers(0, 256, (60, *images.shape[1:]), np.uint8)
    victim = next((FORMAT_2 / "originals").rglob("*.onnx"))
    new = Shield.fit(victim, grain, {"witness": "dictionary"}, triggers_from=old)
    then, now = (each.predict(each.prepare(images)).reason for each in (Shield.load(old), new))
    known = np.isin(then, ["trigger", "tint"])
    assert known.any() and np.isin(now[known], ["trigger", "tint"]).all()
    assert new.blueprint.baseline and len(new.blueprint.known_triggers) == 2


def test_the_proof_that_rows_stay_apart_is_not_taken_over():
    assert Shield.load(FORMAT_3 / "shields" / "dictionary").blueprint.victim.spec.rows_apart is None


def test_a_released_quarantine_is_read_whole():
    entries = EvidenceFolder(FORMAT_3 / "quarantine", "flagged").entries()
    assert [(each.reason, each.answer.victim_label) for each in entries] == [("dispute", 2)] * 3
