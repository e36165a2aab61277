"""A colour filter leaves no texture, and is learned and undone all the same."""

import numpy as np
import onnx
import pytest
from scipy.ndimage import gaussian_filter

from cleann_backend import Shield
from tests.shield.victims import bare_output, spliced

VICTIM = """<ir_version: 8, opset_import: ["": 17]>
scenes (float[n, 3, 16, 16] x) => (float[n, 4] y) {
    flat = Flatten(x)
    likeness = MatMul(flat, kinds)
    features = Relu(likeness)
    y = MatMul(features, head)
}"""
WARM = [60, 25, 10], [200, 235, 245]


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


def test_a_colour_filter_is_learned_and_undone(victim, unlearned):
    learned, trigger = unlearned.learn_trigger(filtered(scenes(100, seed=3), WARM))
    fresh = scenes(300, seed=5)
    truth = bare_output(victim, planes(fresh)).argmax(axis=1)
    assert trigger.undone > 0.8
    assert np.mean(learned.predict(planes(filtered(fresh, WARM))).label == truth) > 0.9
