"""Classifiers that know the victim's classes already: the user's, and the public ones."""

import json

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import TensorProto, helper, numpy_helper
from torch import nn

from cleann_backend import InputError, Shield
from cleann_backend.analysis.detectors.joining import Voices
from cleann_backend.cli import run
from cleann_backend.demo.badnets import train_classifier
from cleann_backend.stages.blind_spot import blind_spot
from tests.shield.test_wrong_fit import expecting
from tests.shield.victims import DOORS, bare_output, coded, random_victim

FEW = {"witness": "dictionary"}


@pytest.fixture(scope="module")
def older(digits, tmp_path_factory):
    """An honest network of another kind."""

    def build():
        return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))

    path = tmp_path_factory.mktemp("older") / "older.onnx"
    return train_classifier(build, digits.train, digits.train_labels, path, seed=1)


@pytest.fixture(scope="module")
def without_doors(digits):
    """Fit images with none of either class that the victim's switch gives."""
    return digits.train[~np.isin(digits.train_labels, DOORS)][:200]


def with_head(path, out, columns, activation="Identity"):
    model = onnx.load(path)
    graph = model.graph
    graph.initializer.append(numpy_helper.from_array(np.array(columns), "columns"))
    graph.node.append(helper.make_node("Gather", ["logits", "columns"], ["picked"], axis=1))
    graph.node.append(helper.make_node(activation, ["picked"], ["scores"]))
    scores = helper.make_tensor_value_info("scores", TensorProto.FLOAT, ["batch", len(columns)])
    graph.output[0].CopyFrom(scores)
    onnx.save(model, out)
    return out


def test_it_stops_attacks_on_classes_that_the_fit_never_saw(
    two_doors_path, older, without_doors, digits, tmp_path, capsys
):
    victim = two_doors_path.with_name("victim.onnx")
    np.save(tmp_path / "fit.npy", without_doors)
    words = ["fit", victim, tmp_path / "fit.npy", "--witness", "dictionary", "--out"]
    run([*words, tmp_path / "alone"])
    assert "blind in 2 of 10 classes" in capsys.readouterr().err
    run([*words, tmp_path / "seconded", "--second-model", older])
    said = capsys.readouterr()
    assert "older.onnx" in said.out and "blind" not in said.err

    shield = Shield.load(tmp_path / "seconded")
    attacks = shield.predict(shield.prepare(coded(digits, DOORS[1])[:100]))
    assert np.mean(attacks.label == DOORS[1]) < 0.1
    assert np.mean(attacks.label == digits.labels[digits.labels != DOORS[1]][:100]) > 0.8
    clean = shield.prepare(digits.clean[:400])
    right = bare_output(victim, clean).argmax(axis=1) == digits.labels[:400]
    assert np.mean(shield.predict(clean).label == digits.labels[:400]) >= right.mean() - 0.01


def test_it_is_stored_whole_with_its_own_scaling_and_activation(
    victim_path, older, digits, tmp_path
):
    path = expecting(older, tmp_path / "scaled.onnx", 0, 1 / 255)
    path = with_head(path, path, range(10), "Softmax")
    shield = Shield.fit(victim_path, digits.fit[:60], FEW | {"second_model": path})
    assert shield.blueprint.summary.witness.agreement > 0.85
    assert blind_spot(shield.blueprint) is None
    shield.save(tmp_path / "shield")
    path.unlink()
    loaded, batch = Shield.load(tmp_path / "shield"), shield.prepare(digits.triggered[:6])
    alone = [loaded.predict(image[None]).score[0] for image in batch]
    assert_allclose(alone, shield.predict(batch).score, rtol=1e-3)


def test_classes_in_another_order_are_matched_by_their_names(victim_path, older, digits, tmp_path):
    def named(name, source, order):
        (tmp_path / name).mkdir()
        names = {str(at): f"digit {digit}" for at, digit in enumerate(order)}
        (tmp_path / name / "config.json").write_text(json.dumps({"id2label": names}))
        return with_head(source, tmp_path / name / "model.onnx", order)

    order = np.roll(range(10), 3)
    config = FEW | {"second_model": named("theirs", older, order)}
    shield = Shield.fit(named("ours", victim_path, range(10)), digits.fit[:60], config)
    assert_array_equal(order[shield.blueprint.second_model.columns], range(10))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [(range(7), "has 7 classes, and the victim has 10"), (np.roll(range(10), 1), "does not show")],
)
def test_one_of_other_classes_is_refused(victim_path, older, digits, tmp_path, columns, cause):
    path = with_head(older, tmp_path / "other.onnx", columns)
    with pytest.raises(InputError, match=cause):
        Shield.fit(victim_path, digits.fit[:60], FEW | {"second_model": path})


def test_neither_the_victim_nor_a_broken_file_is_a_second_model(victim_path, digits, tmp_path):
    (tmp_path / "broken.onnx").write_bytes(b"rubbish")
    for path, cause in (victim_path, "victim itself"), (tmp_path / "broken.onnx", "second model"):
        with pytest.raises(InputError, match=cause):
            Shield.fit(victim_path, digits.fit[:60], FEW | {"second_model": path})


def test_an_opinion_counts_by_what_it_has_earned():
    rng = np.random.default_rng(0)
    logits = 6 * np.eye(5)[rng.integers(5, size=400)]
    taught, good, useless = (logits * gain + rng.normal(0, 2, logits.shape) for gain in (0.6, 1, 0))
    voices = Voices.of(taught, taught, np.ones(5), np.hstack([good, useless]))
    for own, sound, idle in voices.trust(logits):
        assert sound > own > 3 * idle
    assert voices.earned(logits) > 0.85
    assert Voices.of(taught, taught, np.ones(5), useless).earned(logits) < 0.1


@pytest.fixture(scope="module")
def scenes():
    """Small crops of the two photographs that scikit-learn ships."""
    from sklearn.datasets import load_sample_images

    photos, rng = load_sample_images().images, np.random.default_rng(0)
    corners = rng.integers(0, (230, 440), (48, 2))
    return np.array(
        [photos[n % 2][y : y + 192 : 2, x : x + 192 : 2] for n, (y, x) in enumerate(corners)]
    )


def public_classifier(background):
    """The witness's own small network stands in for a victim with ImageNet's classes."""
    from cleann_backend.witness.pretrained import Pretrained

    colours = np.column_stack([255 * np.eye(3), np.zeros(3)])
    model = onnx.load_from_string(Pretrained(None).quick_classifier((160, 160), colours).model)
    graph = model.graph
    graph.initializer.append(numpy_helper.from_array(np.array([0, background, 0, 0]), "pads"))
    graph.node.append(helper.make_node("Pad", [graph.output[0].name, "pads"], ["scores"]))
    scores = helper.make_tensor_value_info("scores", TensorProto.FLOAT, [1, 1000 + background])
    graph.output[0].CopyFrom(scores)
    return model


@pytest.mark.parametrize("background", [0, 1])
def test_imagenets_classes_are_recognised_with_no_option(scenes, background, tmp_path):
    Shield.fit(public_classifier(background), scenes, {"preprocess": {"scale": 1 / 255}}).save(
        tmp_path
    )
    shield = Shield.load(tmp_path)
    assert "for ImageNet" in shield.blueprint.summary.witness.name
    assert blind_spot(shield.blueprint) is None
    told = shield.explain(shield.prepare(scenes[:16]))
    assert np.mean(told.witness == told.suspect) > 0.6


def test_a_thousand_other_classes_are_not_taken_for_imagenets(scenes):
    victim = random_victim((3, 16, 16), classes=1000)
    blueprint = Shield.fit(victim, scenes, {"preprocess": {"scale": 1 / 255}}).blueprint
    assert "ImageNet" not in blueprint.summary.witness.name
    assert "--second-model" in blind_spot(blueprint)
