import numpy as np
import pytest

from cleann_backend import Shield, Verdict
from cleann_backend.analysis.detectors import SHARES
from cleann_backend.errors import InputError
from cleann_backend.report.panels import Painter
from tests.shield.victims import DICTIONARY
from tests.victim import awkward
from tests.victim.graphs import run_alone


def name_of(model):
    return model.graph.output[0].name


# The other forms differ from these only inside their halves, which test_forms.py holds.
KINDS = ("keras", "uint8_input", "float16", "convolutional_head")
CASES = [(name, preset) for name in KINDS for preset in ("default", "paper")]
CASES += [
    (name, "default")
    for name in ("batch_of_eight", "several_outputs", "traced_free_size", "module")
]
WITNESSED = ("keras", "uint8_input", "float16")
"""A witness sees only the input, and the rest take the usual one."""
ONE_SCORE = awkward.ending(("Sigmoid",), ("Squeeze", [1]), classes=1)
RULED_OUT = awkward.class_ruled_out()
AWKWARD = {
    "side network": (awkward.side_network(), {}),
    "side network, paper": (awkward.side_network(), {"preset": "paper"}),
    "flat input": (awkward.perceptron(784), {}),
    "one score as the only feature": (ONE_SCORE, {"victim": {"split_at": name_of(ONE_SCORE)}}),
    "features that never change": (awkward.decoy(), {}),
    "features that are now and then infinite": (awkward.decoy(np.inf), {}),
    "features that are now and then huge": (awkward.decoy(1e30), {}),
    "an infinite score as a feature": (RULED_OUT, {"victim": {"split_at": name_of(RULED_OUT)}}),
}


def clean_then_noise(digits):
    images = digits.clean[:13].copy()
    images[10:] = np.random.default_rng(0).integers(0, 2, (3, 28, 28, 1)) * 255
    return images


@pytest.mark.parametrize(("name", "preset"), CASES)
def test_each_export_form_is_fit_saved_loaded_and_shielded(form, digits, tmp_path, name, preset):
    made = form(name)
    config = {"preset": preset} if name in WITNESSED else {"preset": preset, "witness": "none"}
    config |= {"scores": list(SHARES)}  # With `noise`, so that some rows are sure to be flagged.
    fitted = Shield.fit(made.source, digits.fit[:150], config, trust_victim=True)
    fitted.save(tmp_path / "shield")
    shield = Shield.load(tmp_path / "shield", threads=1)
    batch = shield.prepare(clean_then_noise(digits))

    prediction, own = shield.predict(batch), made.reference(batch)

    clean = prediction.verdict == Verdict.CLEAN
    assert clean[:10].sum() >= 7 and not clean[10:].any()
    assert (prediction.output.dtype, prediction.output.shape) == (own.dtype, own.shape)
    assert np.isfinite(prediction.output).all()
    np.testing.assert_array_equal(prediction.label, prediction.output.reshape(13, 10).argmax(1))
    np.testing.assert_array_equal(prediction.verdict, fitted.predict(batch).verdict)
    if preset == "default":
        np.testing.assert_allclose(prediction.output[clean], own[clean], atol=made.tolerance)
    if shield.blueprint.victim.spec.probabilities:
        np.testing.assert_allclose(prediction.output.reshape(13, 10).sum(1), 1, atol=1e-3)


@pytest.mark.parametrize("name", AWKWARD)
def test_no_safe_graph_stops_the_fit(digits, tmp_path, name):
    model, config = AWKWARD[name]
    dim_first = sorted(digits.fit[:150], key=np.mean)
    Shield.fit(model, dim_first, config if "preset" in config else DICTIONARY | config).save(
        tmp_path / "shield"
    )
    shield = Shield.load(tmp_path / "shield", threads=1)
    images = clean_then_noise(digits)
    images[:10] = dim_first[20:100:8]
    batch = shield.prepare(images)

    explained, own = shield.explain(batch), run_alone(model.SerializeToString(), batch)

    prediction = explained.prediction
    clean = prediction.verdict == Verdict.CLEAN
    assert clean[:10].sum() >= 7 and not clean[10:].any()
    assert prediction.output.shape == own.shape
    np.testing.assert_allclose(prediction.output[clean], own[clean], atol=1e-4)
    assert Painter.of(shield).panels(batch, explained, 12)["Input"].shape == (28, 28, 3)


def test_features_that_overflow_give_way_to_the_output_unless_the_user_chose_them(digits):
    model, dim_first = awkward.decoy(np.inf), sorted(digits.fit[:64], key=np.mean)
    spec = Shield.fit(model, dim_first, {"witness": "none"}).blueprint.victim.spec
    assert spec.tapped == 10 and "its output stands in" in spec.notes[0]
    dead = next(node.output[0] for node in model.graph.node if node.op_type == "Where")
    with pytest.raises(InputError, match=r"overflow on fit image \d+: leave victim.split_at out"):
        Shield.fit(model, dim_first, {"victim": {"split_at": dead}})
