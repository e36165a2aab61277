"""Shields of format 1, written by the first release for a small victim with random weights."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import Shield

RELEASED = Path(__file__).parent / "shields"


@pytest.mark.parametrize("name", ["default", "paper", "learned"])
def test_a_released_shield_scores_as_it_did_and_is_saved_whole(name, tmp_path):
    recorded, old = np.load(RELEASED / "answers.npz"), Shield.load(RELEASED / name)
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
