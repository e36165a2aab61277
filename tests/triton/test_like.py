"""What `--like` keeps, names and refuses, and how the original is kept. None needs a server."""

import shutil
from dataclasses import replace

import pytest
from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend import CleannError, InputError, Shield
from cleann_backend.cli import run
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export, restore
from cleann_backend.triton.repository.disk import digest
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.triton.bare import BATCHED, NO_BATCH_AXIS, write_bare
from tests.triton.killing import killed_copies


@pytest.fixture
def models(tmp_path):
    return tmp_path / "models"


def config(model):
    return read_model_folder(model).config


def tensors(model):
    found = config(model)
    return ModelConfig(max_batch_size=found.max_batch_size, input=found.input, output=found.output)


def test_the_name_version_and_labels_are_the_old_models(victim_path, shield_path, tmp_path, models):
    old = write_bare(tmp_path / "signs", victim_path, NO_BATCH_AXIS, version=7)
    before = digest(old)
    run(["export", shield_path, "--repository", models, "--like", old])
    assert tensors(models / "signs") == tensors(old)
    for model in (models / "signs", models / "signs_verdicts"):
        assert read_model_folder(model).versions == (7,)
        assert (model / "labels.txt").read_text() == (old / "labels.txt").read_text()
    added = [tensor.name for tensor in config(models / "signs_verdicts").output][1:]
    words = ("label", "verdict", "score", "mask", "reason", "changed")
    assert added == [f"cleann_{word}" for word in words]
    assert digest(old) == before
    assert not (tmp_path / "models-originals").exists()


def test_a_drop_in_keeps_the_victims_class_names_each_on_its_own_line(shield, tmp_path, models):
    victim, names = shield.blueprint.victim, ("no\nentry", *"123456789")
    named = replace(victim, spec=victim.spec.model_copy(update={"class_names": names}))
    Shield(replace(shield.blueprint, victim=named)).save(tmp_path / "named")
    for drop_in in True, False:  # A later export keeps what clients see.
        export(tmp_path / "named", models, "signs", drop_in=drop_in)
        assert read_model_folder(models / "signs").labels() == {"logits": ("no entry", *names[1:])}


def test_a_folder_with_no_config_is_read_as_triton_reads_it(victim_path, shield_path, models):
    old = write_bare(models / "signs", victim_path, None)
    before = digest(old)
    export(shield_path, models, "signs", like=old)
    expected = """max_batch_size: 4
        input [{name: "image" data_type: TYPE_FP32 dims: [1, 28, 28]}]
        output [{name: "logits" data_type: TYPE_FP32 dims: [10]}]"""
    assert tensors(old) == text_format.Parse(expected, ModelConfig())
    restore(models, "signs")
    assert digest(old) == before


def test_another_backends_names_are_kept(victim_path, shield_path, tmp_path, models):
    renamed = BATCHED.replace('"image"', '"INPUT__0"').replace('"logits"', '"OUTPUT__0"')
    old = write_bare(tmp_path / "old", victim_path, renamed)
    export(shield_path, models, "signs", like=old)
    (step,) = config(models / "signs").ensemble_scheduling.step
    assert (step.input_map["image"], step.output_map["output"]) == ("INPUT__0", "OUTPUT__0")


def test_what_cannot_be_kept_is_named(victim_path, shield_path, models, capsys):
    more = """output [{name: "attention" data_type: TYPE_FP32 dims: [7, 7]}]
        version_policy {all {}} dynamic_batching {}"""
    old = write_bare(models / "signs", victim_path, BATCHED.replace("28, 28", "-1, -1") + more)
    shutil.copytree(old / "3", old / "2")
    run(["export", shield_path, "--repository", models, "--like", old])
    warnings = capsys.readouterr().err
    for loss in ("'attention'", "any size but", "version 2", "dynamic_batching"):
        assert loss in warnings
    assert read_model_folder(old).versions == (3,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[1, 28, 28]", "[28, 28, 3]", r"'image' is TYPE_FP32 \[-1, 28, 28, 3\]"),
        ("[10]", "[43]", r"'logits' is TYPE_FP32 \[-1, 43\]"),
        ("TYPE_FP32 format", "TYPE_UINT8 format", "'image' is TYPE_UINT8"),
        ("labels.txt", "absent.txt", "absent.txt is missing"),
        ("labels.txt", "../labels.txt", "outside the model's folder"),
        ("parameters {", 'input [{name: "more"}] parameters {', "needs 2 inputs"),
    ],
)
def test_a_model_that_is_not_the_victim_is_refused_and_left_alone(
    victim_path, shield_path, tmp_path, models, old, new, message
):
    folder = write_bare(models / "signs", victim_path, BATCHED.replace(old, new))
    before = sorted(tmp_path.rglob("*")), digest(tmp_path)
    with pytest.raises(InputError, match=message):
        export(shield_path, models, "signs", like=folder)
    assert (sorted(tmp_path.rglob("*")), digest(tmp_path)) == before


def test_a_model_is_not_replaced_unless_it_can_be_kept(victim_path, shield_path, tmp_path, models):
    old = write_bare(models / "signs", victim_path, BATCHED)
    (tmp_path / "models-originals").write_text("in the way")
    before = digest(tmp_path)
    with pytest.raises(CleannError, match="Give --originals"):
        export(shield_path, models, "signs", like=old)
    with pytest.raises(InputError, match="not apart from the repository"):
        export(shield_path, models, "signs", like=old, originals=models / "kept")
    with pytest.raises(InputError, match=f"take its place with --like {old}"):
        export(shield_path, models, "signs", drop_in=True)
    with pytest.raises(InputError, match="no original at"):
        restore(models, "signs")
    assert digest(tmp_path) == before


def test_later_exports_keep_the_likeness_and_the_original(
    victim_path, shield_path, paper_shield_path, models
):
    old = write_bare(models / "signs", victim_path, NO_BATCH_AXIS)
    before, outward = digest(old), tensors(old)
    first = export(shield_path, models, "signs", like=old)
    assert export(shield_path, models, "signs", like=old).generation == first.generation
    export(paper_shield_path, models, "signs", Deployment(layout="fused", mode="watch"))
    with pytest.raises(InputError, match="part of a shield of another name"):
        export(shield_path, models, "signs_verdicts", like=models / "signs_verdicts")
    assert (tensors(old), digest(first.original)) == (outward, before)
    (old / "3" / "model.onnx").unlink()
    restore(models, "signs")
    assert (list(models.iterdir()), digest(old)) == ([old], before)


def test_an_earlier_original_is_never_overwritten(victim_path, shield_path, tmp_path, models):
    old, digests = write_bare(models / "signs", victim_path, BATCHED), set()
    for note in ("first", "second"):
        (old / "notes.txt").write_text(note)
        digests.add(digest(old))
        export(shield_path, models, "signs", like=old)
        restore(models, "signs")
    assert set(map(digest, (tmp_path / "models-originals").iterdir())) > digests


def test_restore_keeps_the_files_that_it_overwrites(victim_path, shield_path, models):
    old = write_bare(models / "signs", victim_path, BATCHED)
    before = digest(old)
    export(shield_path, models, "signs", like=old)
    (old / "3" / "model.onnx").write_text("newer weights")
    displaced = restore(models, "signs").displaced
    assert (digest(old), (displaced / "3" / "model.onnx").read_text()) == (before, "newer weights")


def test_a_model_with_other_configs_to_serve_it_by_is_refused(victim_path, shield_path, models):
    old = write_bare(models / "signs", victim_path, BATCHED)
    (old / "configs").mkdir()
    shutil.copy(old / "config.pbtxt", old / "configs" / "h100.pbtxt")
    with pytest.raises(InputError, match="would go past the shield"):
        export(shield_path, models, "signs", like=old)


@pytest.mark.parametrize("verb", ["export", "restore"])
def test_a_kill_at_any_point_loses_nothing(victim_path, shield_path, tmp_path, verb):
    site = tmp_path / "site"
    before = digest(write_bare(site / "models" / "signs", victim_path, BATCHED))
    command = ["restore", "models/signs"]
    if verb == "restore":
        export(shield_path, site / "models", "signs", like=site / "models" / "signs")
    else:
        command = ["export", shield_path, "--repository", "models", "--like", "models/signs"]
    shielded = []
    for copy in killed_copies(site, *command):
        model, kept = copy / "models" / "signs", copy / "models-originals" / "signs"
        steps = config(model).ensemble_scheduling.step
        shielded.append(bool(steps))
        assert digest(kept if steps else model) == before
        pipelines = [config(copy / "models" / step.model_name) for step in steps]
        for step in (step for each in pipelines for step in each.ensemble_scheduling.step):
            assert (copy / "models" / step.model_name / "1" / "model.py").exists()
        if kept.exists():
            restore(copy / "models", "signs")
            assert (list(model.parent.iterdir()), digest(model)) == ([model], before)
    assert set(shielded) == {True, False}
