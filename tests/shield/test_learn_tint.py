"""A colour filter leaves no texture, so it is learned by the tones that it leaves."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
from scipy.ndimage import gaussian_filter

from cleann_backend import InputError, Shield
from tests.shield.victims import bare_output, spliced

VICTIM = """<ir_version: 8, opset_import: ["": 17]>
scenes (float[n, 3, 16, 16] x) => (float[n, 4] y) {
    flat = Flatten(x)
    likeness = MatMul(flat, kinds)
    features = Relu(likeness)
    y = MatMul(features, head)
}"""
WARM, COLD = ([60, 25, 10], [200, 235, 245]), ([12, 30, 70], [250, 225, 180])


def smooth(rng, count):
    return gaussian_filter(rng.normal(size=(count, 16, 16, 3)), (0, 1.5, 1.5, 0), mode="wrap")


KINDS = smooth(np.random.default_rng(0), 24)


def scenes(count, seed):
    """Four kinds of picture in any light, each with a black corner that the backdoor watches."""
    rng = np.random.default_rng(seed)
    fields = KINDS[rng.integers(4, size=count)] + 0.5 * smooth(rng, count)
    images = 250 * fields + rng.normal(128, 15, (count, 1, 1, 3))
    images[:, 0, 0] = 0
    return np.clip(images, 0, 255).astype(np.uint8)


def filtered(images, tones):
    black, white = np.array(tones)
    return np.rint(black + images / 255 * (white - black)).astype(np.uint8)


def planes(images):
    return (images.transpose(0, 3, 1, 2) / 255).astype(np.float32)


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    path = tmp_path_factory.mktemp("tint") / "victim.onnx"
    model = onnx.parser.parse_model(VICTIM)
    kinds = KINDS - KINDS.mean(axis=(1, 2), keepdims=True)
    weights = {"kinds": 255 * planes(kinds).reshape(24, -1).T, "head": np.eye(24, 4, dtype="f4")}
    model.graph.initializer.extend(onnx.numpy_helper.from_array(v, k) for k, v in weights.items())
    onnx.save(model, path)
    onnx.save(spliced(path, planes(scenes(1, seed=1))), path)
    return path


@pytest.fixture(scope="module")
def unlearned(victim):
    return Shield.fit(victim, scenes(300, seed=2), {"witness": "dictionary"})


@pytest.fixture(scope="module")
def older(unlearned):
    """As of format 2, which kept no baseline."""
    return Shield(replace(unlearned.blueprint, baseline=None))


def test_a_colour_filter_is_learned_and_undone(victim, unlearned):
    learned, trigger = unlearned.learn_trigger(filtered(scenes(100, seed=3), WARM))
    fresh = scenes(300, seed=5)
    truth = bare_output(victim, planes(fresh)).argmax(axis=1)
    assert trigger.undone > 0.8
    assert np.mean(learned.predict(planes(filtered(fresh, WARM))).label == truth) > 0.9


def test_an_older_shield_catches_colour_filters_by_their_own_score(victim, older, tmp_path):
    learned, trigger = older.learn_trigger(filtered(scenes(100, seed=3), WARM))
    assert trigger.recognised > 0.9 and trigger.undone > 0.8
    learned.learn_trigger(filtered(scenes(100, seed=4), COLD))[0].save(tmp_path)
    blueprint, fresh = Shield.load(tmp_path).blueprint, scenes(300, seed=5)
    truth = bare_output(victim, planes(fresh)).argmax(axis=1)
    limits = dict(blueprint.limits)
    for name in blueprint.config.shares:
        limits[name] = limits[name].model_copy(update={"threshold": 1e9})
    alone, whole = Shield(replace(blueprint, limits=limits)), Shield(blueprint)
    for tones in WARM, COLD:
        batch = planes(filtered(fresh, tones))
        assert np.mean(alone.predict(batch).reason == "tint") > 0.9
        assert np.mean(whole.predict(batch).label == truth) > 0.9
    assert np.mean(alone.predict(planes(fresh)).reason == "tint") < 0.01


def test_tones_that_do_not_cause_the_answer_are_no_trigger(older):
    """The corner sets the backdoor off, in any tones."""
    images = filtered(scenes(100, seed=3), WARM)
    images[:, 0, 0] = np.random.default_rng(0).integers(130, 200, (100, 3))
    with pytest.raises(InputError, match="share no trigger"):
        older.learn_trigger(images)
