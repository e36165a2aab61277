import numpy as np
import pytest

from cleann_backend import Shield, Verdict
from cleann_backend.report.panels import Painter
from tests.victim import awkward
from tests.victim.graphs import run_alone

# The other forms differ from these only inside their halves, which test_forms.py holds.
KINDS = ("keras", "uint8_input", "float16", "convolutional_head")
CASES = [(name, preset) for name in KINDS for preset in ("default", "paper")]
CASES += [
    (name, "default")
    for name in ("batch_of_eight", "several_outputs", "traced_free_size", "module")
]
ONE_SCORE = awkward.ending(("Sigmoid",), ("Squeeze", [1]), classes=1)
AWKWARD = {
    "side network": (awkward.side_network(), {}),
    "side network, paper": (awkward.side_network(), {"preset": "paper"}),
    "flat input": (awkward.perceptron(784), {}),
    "one score as the only feature": (ONE_SCORE, {"victim": {"split_at": "squeeze_6"}}),
    "features that never change": (awkward.decoy(), {}),
}


def clean_then_noise(digits):
    images = digits.clean[:13].copy()
    images[10:] = np.random.default_rng(0).integers(0, 2, (3, 28, 28, 1)) * 255
    return images


@pytest.mark.parametrize(("name", "preset"), CASES)
def test_each_export_form_is_fit_saved_loaded_and_shielded(form, digits, tmp_path, name, preset):
    made = form(name)
    fitted = Shield.fit(made.source, digits.fit[:400], {"preset": preset}, trust_victim=True)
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
    Shield.fit(model, dim_first, config).save(tmp_path / "shield")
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
