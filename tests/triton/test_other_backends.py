"""A shield takes the place of any backend's model, and publishes what Triton did."""

import shutil

import onnx
import pytest
from numpy.testing import assert_array_equal

from cleann_backend import InputError, Shield
from cleann_backend.cli import run
from cleann_backend.triton.repository import export, read_served
from cleann_backend.triton.repository.disk import digest
from cleann_backend.victim import load_victim
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.triton.bare import BATCHED, LABELS, with_more_outputs, write_bare

QUICK = {"witness": "none"}


def foreign(folder, config, *files):
    """A model whose own files cleann cannot read."""
    for file in (folder / "1" / name for name in files):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(b"another backend's weights")
    (folder / "config.pbtxt").write_text(config)
    (folder / "labels.txt").write_text("\n".join(LABELS))
    return folder


@pytest.mark.parametrize(
    ("backend", "chosen", "files", "source"),
    [
        ('platform: "tensorrt_plan"', "", ["model.plan"], "1/model.onnx"),
        ('backend: "tensorrt"', "net_fp16", ["net_fp16"], "net.onnx"),
        ("", "b.engine", ["b.engine", "a.onnx", "model.onnx"], "1/b.onnx"),
        ('backend: "openvino"', "", ["model.xml", "model.bin"], "1/source.onnx"),
        ('backend: "openvino"', "net.xml", ["net.xml", "net.bin"], "1/model.onnx"),
        ('platform: "pytorch_libtorch"', "", ["model.pt"], "1/source.onnx"),
        ('backend: "pytorch"', "net.pt", ["net.pt"], "1/model.onnx"),
        ('platform: "tensorflow_savedmodel"', "saved", ["saved/saved_model.pb"], "1/model.onnx"),
        ('backend: "python"', "net.py", ["net.py"], "1/net.onnx"),
        ('backend: "onnxruntime"', "new.onnx", ["model.onnx"], "1/new.onnx"),
    ],
)
def test_the_onnx_source_is_the_victim_before_and_after_it_is_shielded(
    victim_path, shield_path, tmp_path, backend, chosen, files, source
):
    config = f'{backend} default_model_filename: "{chosen}" {BATCHED}'
    model = foreign(tmp_path / "models" / "signs", config, *files)
    shutil.copy(victim_path, model / source)
    generations = set()
    for _ in range(2):
        assert read_model_folder(model).to_fit().model_file() == model / source
        generations.add(export(shield_path, model.parent, "signs", like=model).generation)
    assert len(generations) == 1


def test_two_sources_are_not_chosen_between(tmp_path):
    model = foreign(tmp_path, 'backend: "tensorrt"', "model.plan", "a.onnx", "b.onnx")
    with pytest.raises(InputError, match=r"a\.onnx and b\.onnx: call the one"):
        load_victim(model)


def test_numbered_outputs_are_the_sources_by_place(victim_path, digits, tmp_path):
    config = """backend: "pytorch" max_batch_size: 8
        input [{name: "INPUT__0" data_type: TYPE_FP32 dims: [1, 28, 28]}]
        output [{name: "OUTPUT__1" data_type: TYPE_FP32 dims: [10]},
                {name: "OUTPUT__0" data_type: TYPE_FP32 dims: [10] label_filename: "labels.txt"}]"""
    model = foreign(tmp_path / "models" / "signs", config, "model.pt")
    with_more_outputs(victim_path, model / "1" / "source.onnx")
    shield = Shield.fit(model, digits.fit[:40], QUICK | {"victim": {"output": "logits"}})
    assert shield.blueprint.victim.spec.class_names == tuple(LABELS)
    shield.save(tmp_path / "shield")
    for _ in range(2):
        export(tmp_path / "shield", model.parent, "signs", like=model)
        (step,) = read_model_folder(model).config.ensemble_scheduling.step
        assert dict(step.output_map) == {"output": "OUTPUT__0", "other_0": "OUTPUT__1"}


@pytest.mark.parametrize(
    ("backend", "file"),
    [("tensorrt", "model.plan"), ("tensorflow", "model.savedmodel/saved_model.pb")],
)
def test_weights_that_cannot_be_compared_need_the_users_word_once(
    shield_path, paper_shield_path, two_doors_path, tmp_path, backend, file
):
    model = foreign(tmp_path / "models" / "signs", f'backend: "{backend}" {BATCHED}', file)
    where = ["--repository", model.parent, "--like", model]

    def assert_refused(shield, *options):
        before = digest(tmp_path)
        with pytest.raises(InputError, match=r"cannot be compared.*--model-version 1"):
            run(["export", shield, *where, *options])
        assert digest(tmp_path) == before

    assert_refused(shield_path)
    assert_refused(shield_path, "--name", "beside")
    run(["export", shield_path, *where, "--model-version", 1])
    run(["export", paper_shield_path, *where])
    assert digest(read_served(model).shield) == digest(paper_shield_path)
    assert_refused(two_doors_path)


@pytest.mark.parametrize(("rows", "declared"), [(1, 1), (4, "batch")])
def test_a_fixed_batch_is_published_and_answered_as_one(
    site, deploy, victim_path, digits, clean, tmp_path, rows, declared
):
    name, graph = f"fixed-{rows}", onnx.load(victim_path)
    del graph.graph.value_info[:]
    graph.graph.input[0].type.tensor_type.shape.dim[0].dim_value = rows
    graph.graph.output[0].CopyFrom(onnx.helper.make_tensor_value_info("logits", 1, [declared, 10]))
    onnx.save(graph, tmp_path / "fixed.onnx")
    model = write_bare(site.repository / name, tmp_path / "fixed.onnx", None)
    shield = Shield.fit(model, digits.fit[:40], QUICK)
    shield.save(tmp_path / "shield")
    deploy(tmp_path / "shield", name, like=model, layout="fused", defaults={"instances": 1})
    config = site.client.get_model_config(name).config
    published = config.max_batch_size, config.input[0].dims, config.output[0].dims
    assert published == (0, [rows, 1, 28, 28], [rows, 10])
    logits = site.infer(name, {"image": clean[:rows]}).as_numpy("logits")
    assert_array_equal(logits.argmax(axis=1), shield.predict(clean[:rows]).label)
