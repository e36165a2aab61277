import json
import shutil
import sys

import numpy as np
import pytest
import torch
import transformers

from cleann_backend import FitConfig, InputError
from cleann_backend.audit import audit
from cleann_backend.shield.fitting.opening import read_victim
from cleann_backend.victim import Session, load_victim

NAMES = ("cat", "dog", "bird")
IMAGES = np.random.default_rng(0).integers(256, size=(40, 40, 48, 3), dtype=np.uint8)
PROCESSOR = {"size": {"height": 32, "width": 32}, "image_mean": 0.5, "image_std": 0.25}
TINY = {
    "resnet": {"embedding_size": 8, "hidden_sizes": [8, 16], "depths": [1, 1]},
    "vit": {"image_size": 32, "hidden_size": 16, "intermediate_size": 32}
    | {"num_hidden_layers": 2, "num_attention_heads": 2},
}


def download(folder, kind="resnet", **saving):
    torch.manual_seed(0)
    config = transformers.AutoConfig.for_model(kind, id2label=dict(enumerate(NAMES)), **TINY[kind])
    model = transformers.AutoModelForImageClassification.from_config(config).eval()
    model.save_pretrained(folder, **saving)
    (folder / "preprocessor_config.json").write_text(json.dumps(PROCESSOR))
    return model


def amend(folder, **settings):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | settings))


def assert_is(folder, model):
    graph, samples, config, _ = read_victim(folder, IMAGES, FitConfig(), trust=False)
    assert (graph.input.name, graph.labels) == ("pixel_values", {"logits": NAMES})
    assert (config.preprocess.size, config.preprocess.std) == ((32, 32), (0.25,))
    (logits,) = Session(graph.model.SerializeToString())(samples)
    np.testing.assert_allclose(logits, model(torch.tensor(samples)).logits.detach(), atol=1e-4)


def test_a_transformer_in_shards_is_read_from_the_hubs_cache(tmp_path):
    snapshot = tmp_path / "snapshots" / "abc123"
    model = download(snapshot, "vit", max_shard_size="20KB")
    (tmp_path / "snapshots" / "0ld").mkdir()
    (tmp_path / "refs").mkdir()
    (tmp_path / "refs" / "main").write_text("abc123")
    assert len(list(snapshot.glob("*.safetensors"))) > 1
    assert_is(tmp_path, model)


@pytest.mark.parametrize("head", ["", "WithTeacher"])
def test_of_several_classes_the_one_that_the_config_names_is_built(tmp_path, head):
    config = transformers.DeiTConfig(id2label=dict(enumerate(NAMES)), **TINY["vit"])
    model = getattr(transformers, f"DeiTForImageClassification{head}")(config).eval()
    model.save_pretrained(tmp_path)
    processor = PROCESSOR | {"do_center_crop": False}
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(processor))
    assert_is(tmp_path, model)


def test_nothing_in_the_folder_is_run(tmp_path):
    model = download(tmp_path)
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    own = {"AutoConfig": "own.Config", "AutoModelForImageClassification": "own.Model"}
    amend(tmp_path, auto_map=own, _attn_implementation_internal="no such kernel")
    assert_is(tmp_path, model)
    amend(tmp_path, model_type="own")
    with pytest.raises(InputError, match="own code is never run"):
        load_victim(tmp_path, example_shape=(3, 32, 32))
    assert not (tmp_path / "ran").exists()


@pytest.mark.filterwarnings("ignore")
def test_an_onnx_export_needs_no_extra(tmp_path, monkeypatch):
    model, names = download(tmp_path), {"input_names": ["pixel_values"], "output_names": ["logits"]}
    (tmp_path / "onnx").mkdir()
    free = {"pixel_values": dict(enumerate(["batch", "channels", "height", "width"]))}
    file = tmp_path / "onnx" / "model.onnx"
    torch.onnx.export(
        model, torch.zeros(1, 3, 32, 32), file, dynamic_axes=free, dynamo=False, **names
    )
    (tmp_path / "onnx" / "model_quantized.onnx").write_bytes(b"not this one")
    monkeypatch.setitem(sys.modules, "cleann_backend.victim.reading.transformers", None)
    assert_is(tmp_path, model)
    assert_is(file, model)
    assert audit(tmp_path, IMAGES, seconds=0).findings == ()
    shutil.rmtree(tmp_path / "onnx")
    with pytest.raises(InputError, match="install the extra `huggingface`"):
        load_victim(tmp_path)


def without_a_head(folder):
    transformers.AutoModel.from_pretrained(folder).save_pretrained(folder)


def pickled(folder):
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")


def with_a_shard_elsewhere(folder):
    (folder / "model.safetensors").rename(folder.parent / "other.safetensors")
    index = {"weight_map": {"classifier": "../other.safetensors"}}
    (folder / "model.safetensors.index.json").write_text(json.dumps(index))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (without_a_head, "an embedding model.*would be left random"),
        (lambda folder: amend(folder, depths=[1, 2]), "left random: download it again"),
        (pickled, "can run code"),
        (with_a_shard_elsewhere, "lie beside it"),
        (
            lambda folder: (folder / "model.safetensors").write_text("cut"),
            "cannot load the weights",
        ),
        (lambda folder: (folder / "config.json").write_text("{"), "cannot be read"),
        (lambda folder: amend(folder, model_type="bert"), "no image classifier"),
    ],
)
def test_a_folder_that_cannot_serve_is_refused_by_its_cause(tmp_path, spoil, cause):
    download(tmp_path / "model")
    spoil(tmp_path / "model")
    with pytest.raises(InputError, match=cause):
        load_victim(tmp_path / "model", example_shape=(3, 32, 32))
