"""The fit is not what its user thinks: other preprocessing, copies, one class, or blank images."""

import json

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import helper, numpy_helper

from cleann_backend import FitConfig, InputError, Shield
from cleann_backend.cli.support.summary import print_summary
from cleann_backend.images import Preprocess
from cleann_backend.images.geometry import conform
from cleann_backend.shield.fitting.opening import open_victim
from cleann_backend.shield.fitting.preprocessing import LEAST_SURE, USUAL_SCALINGS, _Trial
from cleann_backend.victim.reading.published import beside

QUICK = {"witness": "none"}


def expecting(victim_path, path, mean, std, metadata=None):
    """The digits victim, as if it had been trained on (pixels from 0 to 1 - mean) / std."""
    model = onnx.load(victim_path)
    graph, source = model.graph, model.graph.input[0].name
    for node in graph.node:
        node.input[:] = ["unit" if name == source else name for name in node.input]
    graph.node.insert(0, helper.make_node("Add", ["spread", "mean"], ["unit"]))
    graph.node.insert(0, helper.make_node("Mul", [source, "std"], ["spread"]))
    for name, value in ("mean", mean), ("std", std):
        graph.initializer.append(numpy_helper.from_array(np.array(value, np.float32), name))
    helper.set_model_props(model, metadata or {})
    path.parent.mkdir(parents=True, exist_ok=True)
    onnx.save(model, path)
    return path


def opened(source, digits, **preprocess):
    victim, config = open_victim(source, digits.fit[:64], FitConfig(preprocess=preprocess), False)
    return config.preprocess, " ".join(victim.spec.notes)


PARAMETERS = "".join(
    f'parameters {{key: "{key}" value: {{string_value: "0.5"}}}}' for key in ("mean", "std")
)
PUBLISHED = {
    "1/preprocessor_config.json": json.dumps({"image_mean": [0.5] * 3, "image_std": [0.5] * 3}),
    "preprocessor_config.json": json.dumps({"size": 224, "image_mean": 0.5, "image_std": 0.5}),
    "1/config.json": json.dumps(
        {"pretrained_cfg": {"mean": [0.5], "std": [0.5], "input_size": [1, 28, 28]}}
    ),
    "config.pbtxt": PARAMETERS,
}


@pytest.mark.parametrize("name", [*PUBLISHED, "metadata"])
def test_published_preprocessing_is_used_and_named(victim_path, digits, tmp_path, name):
    metadata = {"mean": "[0.5]", "std": "0.5"} if name == "metadata" else {}
    expecting(victim_path, tmp_path / "1" / "model.onnx", 0.5, 0.5, metadata)
    if name in PUBLISHED:
        (tmp_path / name).write_text(PUBLISHED[name])
    preprocess, notes = opened(tmp_path, digits)
    assert (preprocess.mean, preprocess.std) == ((0.5,), (0.5,))
    assert f"{name} says" in notes
    assert opened(tmp_path, digits, scale=0.01)[0].mean == (0,)


@pytest.mark.parametrize(
    ("published", "steps"),
    [
        (
            {"size": 224, "crop_pct": 0.875, "resample": 3},
            {"size": 256, "crop": (224, 224), "resample": "bicubic"},
        ),
        ({"size": {"shortest_edge": 384}, "crop_pct": 0.875}, {"size": (384, 384)}),
        ({"size": {"shortest_edge": 256}, "crop_size": 224}, {"size": 256, "crop": (224, 224)}),
        (
            {"size": 224, "crop_size": 200, "do_center_crop": False},
            {"size": (224, 224), "crop": None},
        ),
        ({"do_flip_channel_order": True}, {"channel_order": "bgr", "mean": (0,)}),
        ({"rescale_factor": 1 / 127.5, "rescale_offset": True}, {"scale": 1 / 127.5, "mean": (1,)}),
        (
            {"image_mean": 0.1, "image_std": 0.5, "include_top": True},
            {"mean": (0.1,), "std": (0.25,)},
        ),
    ],
)
def test_hugging_faces_options_are_followed(tmp_path, published, steps):
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(published))
    assert beside(tmp_path / "model.onnx").preprocess.model_dump(include=set(steps)) == steps


def test_a_victim_of_another_size_keeps_the_published_crop(victim_path, digits, tmp_path):
    path = expecting(victim_path, tmp_path / "model.onnx", 0, 1)
    (tmp_path / "preprocessor_config.json").write_text('{"size": 256, "crop_size": 224}')
    preprocess, _ = opened(path, digits)
    assert (preprocess.size, preprocess.crop) == (32, (28, 28))


@pytest.mark.parametrize(
    ("mean", "std", "words"), [(0, 1 / 255, "scale: 1}"), (0.485, 0.229, "mean: 0.")]
)
def test_with_nothing_to_read_a_plainly_better_scaling_stops_the_fit(
    victim_path, digits, tmp_path, mean, std, words
):
    path = expecting(victim_path, tmp_path / "model.onnx", mean, std)
    with pytest.raises(InputError, match=f"not scaled as the victim expects.*{words}"):
        opened(path, digits)
    assert opened(path, digits, scale=1 / 255)[0].scale == 1 / 255


def test_a_scaling_is_given_up_exactly_when_it_could_not_have_been_surer(shield, digits):
    trial = _Trial(shield.blueprint.victim, list(digits.fit[:48]))
    grey = [each for each in USUAL_SCALINGS.values() if len(each.get("mean", ())) < 3]
    scalings = [Preprocess(**each) for each in (*grey, {"scale": 0.0005}, {"scale": 0.002})]
    whole = [trial.answers(each) for each in scalings]
    for present in whole:
        for scaling, other in zip(scalings, whole, strict=True):
            rival = trial.rival(scaling, present)
            assert bool(rival) == (other.confidence > max(present.confidence, LEAST_SURE))
            assert not rival or rival[2:] == other[2:]


def test_without_antialiasing_a_shrunk_image_is_sampled_as_opencv_does():
    ramp = np.tile(np.array([0, 0, 200, 0, 0, 40, 80, 120], np.uint8), (8, 1))[..., None]
    plain = conform(ramp, Preprocess(antialias=False), (1, 2, 2))
    assert_array_equal(plain[..., 0], [[100, 60]] * 2)
    assert conform(ramp, Preprocess(), (1, 2, 2))[0, 0, 0] < 70
    for resample in "bicubic", "lanczos":
        grown = conform(0 * ramp + 77, Preprocess(antialias=False, resample=resample), (1, 11, 5))
        assert_allclose(grown, 77)


def test_frames_of_one_scene_count_once(victim_path, digits, capsys):
    frames = digits.fit[:60].repeat(5, 0) + np.random.default_rng(0).normal(0, 2, (300, 28, 28, 1))
    shield = Shield.fit(victim_path, np.rint(frames).clip(0, 255).astype(np.uint8))
    summary = shield.blueprint.summary
    assert 57 <= summary.images <= 60 and summary.copies >= 240
    assert np.mean(shield.predict(shield.prepare(digits.clean)).verdict != 0) < 0.08
    print_summary(shield.blueprint)
    assert f"{summary.images} distinct images" in capsys.readouterr().out


def test_a_fit_on_one_class_promises_no_rate(victim_path, digits, shield, capsys):
    said = shield.predict(shield.prepare(digits.fit)).label
    print_summary(Shield.fit(victim_path, digits.fit[said == 3], QUICK).blueprint)
    assert "expected" not in capsys.readouterr().out


def test_blank_images_are_refused(victim_path):
    blank = np.arange(64, dtype=np.uint8)[:, None, None, None] * np.ones((28, 28, 1), np.uint8)
    with pytest.raises(InputError, match="blank, or copies of only 1"):
        Shield.fit(victim_path, blank, QUICK)
