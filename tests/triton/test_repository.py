"""What `cleann export` writes, refuses and leaves alone. None of this needs a server."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend import InputError
from cleann_backend.cli import run
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.deployment import Deployment, StageSettings
from cleann_backend.triton.repository import History, export
from cleann_backend.triton.repository.configs import Configs
from cleann_backend.triton.repository.disk import digest
from tests.triton.killing import killed_copies

ROOT = Path(__file__).parents[2]


def config(model):
    return text_format.Parse((model / "config.pbtxt").read_text(), ModelConfig())


def models(repository):
    return {path.name: digest(path) for path in repository.iterdir() if path.is_dir()}


def served_generation(repository):
    """None if there is no such model. Fails unless every model is whole and could be loaded."""
    found = {}

    def depth(model):
        return not config(repository / model).backend, "_pipeline_" not in model

    for model in sorted(models(repository).keys() - {"bystander"}, key=depth):
        declared = config(repository / model)
        if declared.backend:
            found[model] = declared.parameters["cleann_generation"].string_value
            assert (repository / model / "1" / "model.py").is_file()
            (held,) = filter(Path.is_dir, (repository / model / "1" / found[model]).iterdir())
            load_blueprint(held)
        else:
            (found[model],) = {found[step.model_name] for step in declared.ensemble_scheduling.step}
    return found.get("signs")


@pytest.fixture
def repository(tmp_path):
    (tmp_path / "models" / "bystander" / "1").mkdir(parents=True)
    (tmp_path / "models" / "bystander" / "1" / "model.onnx").write_text("someone else's")
    return tmp_path / "models"


def test_the_ensemble_is_the_wiring_table(shield_path, shield, repository):
    done = export(shield_path, repository, "signs")
    (pipeline,) = config(repository / "signs").ensemble_scheduling.step
    door, *steps = config(repository / pipeline.model_name).ensemble_scheduling.step
    assert (door.model_name, list(door.output_map)) == (steps[-1].model_name, ["ticket"])
    for step, wired in zip(steps, shield.blueprint.steps, strict=True):
        assert step.model_name == f"signs_{wired.stage}_{done.generation}"
        assert set(step.input_map) >= set(wired.inputs.values())
        assert config(repository / step.model_name).HasField("dynamic_batching")
        copied = repository / step.model_name / "1" / "model.py"
        assert copied.read_text() == (ROOT / "triton_models" / wired.stage / "model.py").read_text()


@pytest.mark.parametrize("source", ["shield_path", "paper_shield_path"])
def test_an_ensemble_has_one_first_step(request, repository, source):
    """Triton deadlocks when one of two first steps fails early."""
    export(request.getfixturevalue(source), repository, "signs", Deployment(encoded=True))
    ensembles = [each for each in map(config, repository.glob("signs*")) if not each.backend]
    assert len(ensembles) == 6
    for ensemble in ensembles:
        given = {tensor.name for tensor in ensemble.input}
        steps = ensemble.ensemble_scheduling.step
        assert [given >= set(step.input_map.values()) for step in steps].count(True) == 1


def test_yaml_sets_each_stage_over_the_defaults(shield_path, repository, tmp_path):
    (tmp_path / "deploy.yaml").write_text(
        "defaults: {max_batch_size: 64, queue_delay_us: 500}\n"
        "stages: {victim_front: {instances: 3, max_batch_size: 16}}\n"
    )
    script = [sys.executable, ROOT / "scripts" / "write_repository.py", shield_path]
    options = ["--repository", repository, "--name", "signs", "--config", tmp_path / "deploy.yaml"]
    subprocess.run([*script, *options], check=True)

    def scheduling(stage):
        found = config(next(repository.glob(f"signs_{stage}_*")))
        delay = found.dynamic_batching.max_queue_delay_microseconds
        return found.instance_group[0].count, found.max_batch_size, delay

    assert scheduling("victim_front") == (3, 16, 500)
    assert scheduling("aggregator") == (1, 64, 500)
    assert config(repository / "signs").max_batch_size == 16


@pytest.mark.parametrize(
    ("settings", "options", "message"),
    [
        ("stages: {victim_frnot: {}}", [], "stages.victim_frnot is not a stage"),
        ("defaults: {instances: 0}", [], "defaults.instances"),
        ("quarantine: {folder: models/kept}", [], "inside the repository"),
        ("sample: {folder: models/kept}", [], "sample.folder is inside the repository"),
        ("journal: {folder: models/kept}", [], "journal.folder is inside the repository"),
        ("quarantine: {folder: ~no-such-user/kept}", [], "nobody's home"),
        ("defaults: {device: cuda}", [], "device is for the torch engine"),
        ("", ["--engine", "fpga"], "needs an overlay"),
        ("", ["--engine", "fpga", "--overlay", "absent.bit"], "absent.bit is not a file"),
        ("", ["--board", "127.0.0.1:1"], "for the fpga engine"),
        ("", ["--name", "../up"], "cannot name a model"),
        ("", ["--name", "bystander"], "bystander is some other model"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(
    shield_path, repository, tmp_path, monkeypatch, settings, options, message
):
    monkeypatch.chdir(tmp_path)
    Path("deploy.yaml").write_text(settings)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=message):
        run(["export", shield_path, "--repository", "models", "--config", "deploy.yaml", *options])
    assert sorted(tmp_path.rglob("*")) == before


def test_a_victims_tensor_cannot_take_the_name_of_a_shields_output(shield):
    victim = shield.blueprint.victim
    output = victim.spec.output.model_copy(update={"name": "cleann_label"})
    renamed = replace(victim, spec=victim.spec.model_copy(update={"output": output}))
    manifest = stored.Manifest(format=1, name="signs", deployment=Deployment())
    with pytest.raises(InputError, match="'cleann_label'"):
        Configs(replace(shield.blueprint, victim=renamed), manifest, "0").entrances()


def test_replacing_a_shield_spares_those_with_like_names(
    shield_path, paper_shield_path, repository
):
    for name in ("sign", "signs_encoded", "signs_aggregator"):
        export(shield_path, repository, name)
    others = models(repository)
    export(shield_path, repository, "signs")
    done = export(paper_shield_path, repository, "signs")
    now = models(repository)
    assert others.items() <= now.items()
    assert len(now) == len(others) + 9
    assert served_generation(repository) == done.generation
    with pytest.raises(InputError, match="signs_encoded is some other model"):
        export(shield_path, repository, "signs", Deployment(encoded=True))


def test_a_model_that_is_no_longer_asked_for_goes(shield_path, repository):
    export(shield_path, repository, "signs", Deployment(encoded=True))
    export(shield_path, repository, "signs", Deployment(layout="fused"))
    assert set(models(repository)) == {"bystander", "signs"}


def test_exporting_again_touches_nothing_whole_and_mends_what_is_damaged(shield_path, repository):
    def changed_at():
        return {path: path.stat().st_ctime_ns for path in repository.rglob("*")}

    export(shield_path, repository, "signs")
    contents, times = models(repository), changed_at()
    export(shield_path, repository, "signs")
    assert changed_at() == times
    next(repository.rglob("model.py")).unlink()
    export(shield_path, repository, "signs")
    assert models(repository) == contents


def test_exports_at_once_take_turns(shield_path, paper_shield_path, repository):
    with ThreadPoolExecutor(4) as pool:
        paths = [shield_path, paper_shield_path] * 2
        done = list(pool.map(lambda path: export(path, repository, "signs"), paths))
    assert served_generation(repository) in {each.generation for each in done}
    assert len(models(repository)) == 10


def test_export_needs_no_room_beside_the_repository(shield_path, paper_shield_path, repository):
    (repository.parent / ".models.cleann-export").write_text("in the way")
    for path in (shield_path, paper_shield_path):
        done = export(path, repository, "signs")
        assert served_generation(repository) == done.generation
    assert list(repository.rglob(".*")) == []


@pytest.mark.parametrize(
    ("old_layout", "layout"), [(None, "ensemble"), ("ensemble", "ensemble"), ("fused", "fused")]
)
def test_a_killed_export_leaves_the_old_shield_or_the_new(
    shield_path, paper_shield_path, repository, old_layout, layout
):
    if old_layout:
        export(shield_path, repository, "signs", Deployment(layout=old_layout))
    options = ["--repository", ".", "--name", "signs", "--layout", layout]
    *killed, finished = killed_copies(repository, "export", paper_shield_path, *options)

    old, new = served_generation(repository), served_generation(finished)
    assert {served_generation(copy) for copy in killed} == {old, new}
    for copy in killed:
        assert models(copy)["bystander"] == models(repository)["bystander"]
        export(paper_shield_path, copy, "signs", Deployment(layout=layout))
        assert models(copy) == models(finished)
        *earlier, last = History.of(copy / "signs").entries()
        assert [each.generation for each in earlier] == [old][: bool(old)]
        assert (last.generation, bool(last.author)) == (new, True)
    assert list(repository.parent.rglob(".*")) == []


def test_a_repository_without_hard_links_holds_no_large_file_more_than_twice(
    witnessed_path, repository
):
    def size(folder):
        return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())

    export(witnessed_path, repository, "signs", Deployment(encoded=True))
    configs_and_manifests = 250_000
    assert size(repository) < 2 * size(witnessed_path) + configs_and_manifests


def test_a_manifest_of_format_1_still_opens():
    stage = {"instances": 2, "max_batch_size": 8, "queue_delay_us": 5, "threads": 2}
    stage |= {"providers": ["CPUExecutionProvider"], "device": "cpu"}
    deployment = {
        "layout": "ensemble",
        "engine": "fpga",
        "overlay": "/overlays/cleann.bit",
        "board": "board:7967",
        "on_board_error": "fail",
        "reject": "blocked",
        "second_look_seconds": 30.0,
        "encoded": True,
        "metrics": False,
        "quarantine": {"folder": "/kept", "max_megabytes": 1.0},
        "defaults": stage,
        "stages": {"aggregator": stage},
    }
    text = json.dumps({"format": 1, "name": "signs", "deployment": deployment})
    read = stored.Manifest.read(text, "cleann.json").deployment
    assert read.model_dump(mode="json", exclude_unset=True) == deployment


def test_the_manual_names_every_setting_and_its_example_is_valid():
    page = (ROOT / "docs" / "deployment.md").read_text()
    keys = " ".join(line.split("|")[1] for line in page.splitlines() if line.startswith("| `"))
    settings = {*Deployment.model_fields, *StageSettings.model_fields}
    assert {name for name in settings if f"`{name}`" not in keys} == set()
    example = yaml.safe_load(page.split("```yaml")[1].split("```")[0])
    assert Deployment.model_validate(example).settings("victim_front").max_batch_size == 64
