"""Our tensor is that of the processor which a Hugging Face folder names, or it is refused."""

import json
import sys

import numpy as np
import pytest
import transformers
from PIL import Image

from cleann_backend import InputError
from cleann_backend.arrays import TensorSpec
from cleann_backend.images import to_input
from cleann_backend.victim.reading.processors import PLAIN_CLASSES
from cleann_backend.victim.reading.published import beside

BLOTS = np.random.default_rng(1).integers(256, size=(12, 18, 3), dtype=np.uint8)
PHOTOGRAPH = Image.fromarray(BLOTS).resize((400, 267))
SMALL = {"size": 72, "crop_size": 64, "do_center_crop": True}


def processor_class(family):
    return getattr(transformers, f"{family}ImageProcessorPil")


def as_saved(family):
    return json.loads(processor_class(family)().to_json_string())


def publish(folder, settings, name="preprocessor_config.json"):
    (folder / name).write_text(json.dumps(settings))


def read(folder):
    return beside(folder / "model.onnx").preprocess


def assert_as_the_librarys(preprocess, folder, family):
    theirs = processor_class(family).from_pretrained(folder)(PHOTOGRAPH)["pixel_values"][0]
    spec = TensorSpec(name="x", dtype="float32", shape=theirs.shape)
    (ours,) = to_input([np.asarray(PHOTOGRAPH)], preprocess, spec, "NCHW")
    assert np.abs(ours - theirs).mean() < 0.002 * theirs.std()


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("MobileViT", SMALL | {"do_flip_channels": True}),
        ("MobileViT", SMALL | {"do_normalize": True, "image_mean": 0.4, "image_std": 0.2}),
        ("DeiT", SMALL),
        ("Levit", SMALL | {"size": 64}),
        ("PoolFormer", {"size": 64, "crop_size": 64}),
        ("EfficientNet", {"size": 64}),
        ("ConvNext", {"size": 64}),
        ("ViT", {"size": 64}),
        ("CLIP", {"size": 56, "crop_size": 64}),
    ],
)
def test_what_a_file_leaves_out_is_its_classs(tmp_path, family, settings):
    publish(tmp_path, settings | {"feature_extractor_type": f"{family}FeatureExtractor"})
    assert_as_the_librarys(read(tmp_path), tmp_path, family)


def test_the_models_type_decides_a_class_that_is_not_named(tmp_path):
    publish(tmp_path, {"size": 64})
    publish(tmp_path, {"model_type": "resnet"}, "config.json")
    assert_as_the_librarys(read(tmp_path), tmp_path, "ConvNext")


def test_a_whole_processors_file_comes_first(tmp_path):
    publish(tmp_path, {"image_processor": as_saved("CLIP")}, "processor_config.json")
    publish(tmp_path, as_saved("ViT"))
    assert_as_the_librarys(read(tmp_path), tmp_path, "CLIP")


@pytest.mark.parametrize("family", PLAIN_CLASSES)
def test_a_file_that_states_every_step_needs_no_transformers(tmp_path, monkeypatch, family):
    publish(tmp_path, as_saved(family))
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "transformers", None)
        preprocess = read(tmp_path)
    assert_as_the_librarys(preprocess, tmp_path, family)


@pytest.mark.parametrize(
    "settings",
    [as_saved("Levit"), as_saved("ViT") | {"size": 224}, as_saved("ViT") | {"image_mean": None}],
)
def test_without_transformers_nothing_is_guessed(tmp_path, monkeypatch, settings):
    publish(tmp_path, settings)
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match="extra `huggingface`"):
        read(tmp_path)


@pytest.mark.parametrize(
    "settings",
    [
        as_saved("Donut") | {"size": {"height": 64, "width": 48}},
        as_saved("Siglip2"),
        as_saved("ViT") | {"do_pad": True, "pad_size": {"height": 256, "width": 256}},
        {"image_processor_type": "OwnImageProcessor", "auto_map": {"AutoImageProcessor": "a.B"}},
    ],
)
def test_steps_that_cannot_be_repeated_are_refused(tmp_path, settings):
    publish(tmp_path, settings)
    with pytest.raises(InputError, match=r"cannot be taken from transformers.*`preprocess`"):
        read(tmp_path)
