"""A timm model's folder, as it lies on the hub."""

import json
import sys

import numpy as np
import pytest
import safetensors.torch
import torch
from huggingface_hub import snapshot_download
from sklearn.datasets import load_sample_image

from cleann_backend import FitConfig, InputError
from cleann_backend.images import Preprocess
from cleann_backend.images.geometry import conform
from cleann_backend.shield.fitting.opening import open_victim, read_victim
from cleann_backend.victim import Session, load_victim
from cleann_backend.victim.reading.published import beside
from cleann_backend.victim.reading.timm import timm

IMAGES = np.random.default_rng(0).integers(256, size=(40, 40, 48, 3), dtype=np.uint8)
PUBLISHED = {"input_size": [3, 32, 32], "mean": [0.2, 0.4, 0.6], "std": [0.5] * 3, "crop_pct": 1}
TINY = {"depth": 1, "embed_dim": 12}


def download(folder, **settings):
    name = "vit_tiny_patch16_224"
    model = timm.create_model(name, num_classes=3, img_size=32, **TINY).eval()
    safetensors.torch.save_file(model.state_dict(), folder / "model.safetensors")
    config = {"architecture": name, "num_classes": 3, "model_args": TINY}
    config["pretrained_cfg"] = PUBLISHED | {"fixed_input_size": True}
    (folder / "config.json").write_text(json.dumps(config | settings))
    return model


def test_resnet_18_comes_with_imagenets_names_and_knows_a_photograph():
    folder = snapshot_download("timm/resnet18.a1_in1k", allow_patterns=["*.json", "*.safetensors"])
    graph, samples, config, _ = read_victim(
        folder, [load_sample_image("flower.jpg")] * 32, FitConfig(), trust=False
    )
    assert (config.preprocess.size, config.preprocess.crop) == (235, (224, 224))
    (logits,) = Session(graph.model.SerializeToString())(samples[:1])
    assert "daisy" in [graph.labels["logits"][at] for at in np.argsort(-logits[0])[:5]]


def test_its_own_classes_and_arguments_are_used_and_no_other_file_is_opened(tmp_path):
    model = download(
        tmp_path,
        label_names=["n1", "n2", "bird"],
        label_descriptions={"n1": "cat", "n2": "dog"},
        model_args=TINY | {"checkpoint_path": "missing.pth", "pretrained": True},
    )
    victim, _ = open_victim(tmp_path, IMAGES, FitConfig(), trust=False)
    assert victim.spec.class_names == ("cat", "dog", "bird")
    batch = torch.rand(2, 3, 32, 32)
    (logits,) = Session(victim.back)(Session(victim.front)(batch.numpy())[0])
    np.testing.assert_allclose(logits, model(batch).detach(), atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"num_classes": 0}, "is an embedding model"),
        ({"architecture": "hf-hub:someone/else"}, "own code is never run"),
        ({"model_args": TINY | {"depth": 2}}, "not those of timm's"),
    ],
)
def test_a_folder_that_cannot_serve_is_refused_by_its_cause(tmp_path, settings, cause):
    download(tmp_path, **settings)
    with pytest.raises(InputError, match=cause):
        load_victim(tmp_path, example_shape=(3, 32, 32))


def test_without_timm_the_extra_is_named(tmp_path, monkeypatch):
    download(tmp_path)
    monkeypatch.setitem(sys.modules, "timm", None)
    monkeypatch.delitem(sys.modules, "cleann_backend.victim.reading.timm")
    with pytest.raises(InputError, match="install the extra `timm`"):
        load_victim(tmp_path)


@pytest.mark.parametrize(
    ("published", "rows", "columns", "border"),
    [
        ({"crop_pct": 1.15}, (2, 29), (0, 32), (0, 0, 0)),
        ({"crop_pct": 1.15, "crop_mode": "squash"}, (2, 29), (2, 29), (0, 0, 0)),
        ({"crop_mode": "border"}, (8, 24), (0, 32), (51, 102, 153)),
    ],
)
def test_a_crop_beyond_the_image_is_padded_as_timm_pads(tmp_path, published, rows, columns, border):
    (tmp_path / "config.json").write_text(json.dumps({"pretrained_cfg": PUBLISHED | published}))
    expected = np.tile(np.uint8(border), (32, 32, 1))
    expected[slice(*rows), slice(*columns)] = 200
    preprocess = beside(tmp_path / "model.onnx").preprocess
    found = conform(np.full((50, 100, 3), 200, np.uint8), preprocess, (3, 32, 32))
    np.testing.assert_array_equal(found, expected)


def test_a_taggers_images_are_padded_to_a_square():
    steps = Preprocess(proportions="contain", pad=255)
    square = conform(np.zeros((4000, 1000, 3), np.uint8), steps, (1, 8, 8))
    assert square[..., 0].tolist() == [[255, 255, 255, 0, 0, 255, 255, 255]] * 8
    with pytest.raises(ValueError, match="needs a pad"):
        Preprocess(proportions="contain")
