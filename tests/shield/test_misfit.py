"""Inputs that are scaled otherwise than the fit images were, whoever is at fault."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend import Shield, Verdict
from tests.shield.test_wrong_fit import expecting
from tests.shield.victims import bare_output


def with_rows(batch, rows, value):
    batch = batch.copy()
    batch[:, :, :rows] = value
    return batch


def with_stray_pixel(batch):
    batch = batch.copy()
    batch[:, 0, 0, 0] = 1.2
    return batch


DISGUISES = {
    "a stray pixel": with_stray_pixel,
    "a dark band": lambda x: with_rows(x, 3, -1),
    "a glaring band": lambda x: with_rows(x, 1, 5),
    "a little brighter": lambda x: 1.3 * x,
    "from -1 to 1": lambda x: 2 * x - 1,
    "standardised": lambda x: (x - 0.1307) / 0.3081,
    "from 0 to 255": lambda x: 255 * x,
}


@pytest.fixture(scope="module")
def taught(shield, digits):
    return shield.learn_trigger(digits.triggered[:40])[0]


@pytest.mark.parametrize(
    ("mean", "std", "witness", "most_changed"),
    # No usual scaling explains the last, whose copies raise a fit's ordinary false alarms.
    [(0.5, 0.5, "none", 0), (0.5, 0.5, "dictionary", 0), (0.3, 0.7, "none", 2)],
)
def test_a_wrong_fit_spares_clean_inputs_from_the_first(
    victim_path, digits, tmp_path, mean, std, witness, most_changed
):
    path = expecting(victim_path, tmp_path / "model.onnx", mean, std)
    config = {"witness": witness, "preprocess": {"scale": 1 / 255}}
    shield = Shield.fit(path, digits.fit[:150], config)
    batch = (shield.prepare(digits.clean[:100]) - mean) / std
    answer = shield.predict(batch)
    kept = ~answer.changed
    assert answer.changed.sum() <= most_changed and not shield.predict(batch[:1]).changed.any()
    assert_allclose(answer.output[kept], bare_output(path, batch)[kept], atol=1e-4)
    assert np.mean(answer.reason[answer.verdict != Verdict.CLEAN] == "misfit") > 0.9


@pytest.mark.parametrize("disguise", DISGUISES)
@pytest.mark.parametrize("kind", ["shield", "taught"])
def test_no_scaling_gets_an_attack_through(request, kind, disguise, digits):
    shield = request.getfixturevalue(kind)
    answer = shield.predict(DISGUISES[disguise](shield.prepare(digits.triggered[100:160])))
    assert np.mean(answer.label == digits.target) < 0.05
    assert "misfit" not in answer.reason[answer.changed]


def test_an_answer_does_not_depend_on_other_traffic(shield_path, digits):
    shield = Shield.load(shield_path)
    own = with_stray_pixel(shield.prepare([*digits.triggered[:20], *digits.clean[:20]]))
    junk, before = 255 * shield.prepare(digits.clean[:256]), shield.predict(own)
    for after in shield.predict(np.concatenate([junk, own])), shield.predict(own):
        assert_array_equal(after.label[-len(own) :], before.label)
        assert_array_equal(after.reason[-len(own) :], before.reason)
