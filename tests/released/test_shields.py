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

from cleann_backend import Shield

RELEASED = Path(__file__).parent / "shields"
FORMAT_2 = Path(__file__).parent / "format2"


@pytest.mark.parametrize("name", ["default", "paper", "learned"])
@pytest.mark.parametrize("engine", ["cpu", "numpy"])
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
        assert len(shield.blueprint.triggers) == (name == "learned")


def assert_answers_as_recorded(answer, name):
    recorded = np.load(FORMAT_2 / "answers.npz")
    assert set(recorded[f"{name}.verdict"]) == {0, 1, 2}
    for field in "verdict", "label", "reason", "mask":
        assert_array_equal(getattr(answer, field), recorded[f"{name}.{field}"], err_msg=field)
    assert_allclose(answer.score, recorded[f"{name}.score"], rtol=5e-3, atol=5e-3)
    assert_allclose(answer.output, recorded[f"{name}.output"], rtol=5e-3, atol=2e-2)


@pytest.mark.parametrize(
    ("name", "targets"), [("dictionary", []), ("encoder", []), ("tint", [1]), ("pattern", [1, 2])]
)
@pytest.mark.parametrize("engine", ["cpu", "numpy"])
def test_a_shield_with_a_witness_answers_as_it_did_and_is_saved_whole(
    name, targets, engine, tmp_path
):
    recorded = np.load(FORMAT_2 / "answers.npz")
    old = Shield.load(FORMAT_2 / "shields" / name, engine=engine)
    old.save(tmp_path)
    for shield in old, Shield.load(tmp_path):
        answer = shield.predict(shield.prepare(recorded["images"]))
        assert_answers_as_recorded(answer, name)
        assert_array_equal(answer.changed, answer.label != recorded["victim.label"])
        assert sorted(trigger.target for trigger in shield.blueprint.triggers) == targets
