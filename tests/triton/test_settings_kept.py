"""No routine export takes protection away, and each says what it changes. None needs a server."""

import json
from dataclasses import replace

import pytest

from cleann_backend import InputError
from cleann_backend.cli import run
from cleann_backend.shield.storage import save_blueprint
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import (
    SupersededError,
    export,
    read_served,
    republish,
    restore,
)
from cleann_backend.triton.repository.disk import digest
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.triton.bare import BATCHED, NO_BATCH_AXIS, write_bare


@pytest.fixture
def signs(tmp_path):
    return tmp_path / "models" / "signs"


@pytest.fixture
def exporting(shield_path, signs, tmp_path, capsys):
    """Runs `cleann export`, with `yaml` as its --config, and gives what it printed."""

    def command(*options, yaml=None, shield=shield_path):
        if yaml is not None:
            (tmp_path / "deploy.yaml").write_text(yaml)
            options = (*options, "--config", tmp_path / "deploy.yaml")
        run(["export", shield, "--repository", signs.parent, "--name", "signs", *options])
        return capsys.readouterr()

    return command


def instances(signs, stage):
    (model,) = signs.parent.glob(f"signs_{stage}_*")
    return read_model_folder(model).config.instance_group[0].count


def test_an_export_with_no_config_keeps_every_setting(exporting, signs, tmp_path):
    yaml = f"""{{quarantine: {{folder: {tmp_path / "kept"}}}, reject: blocked, encoded: true,
        layout: fused, stages: {{victim_front: {{threads: 3}}}}}}"""
    exporting("--mode", "watch", yaml=yaml)
    before = read_served(signs)
    assert "until you give --mode enforce" in exporting().out
    assert read_served(signs) == before
    said = exporting("--mode", "enforce")
    assert read_served(signs).deployment == before.deployment.model_copy(update={"mode": "enforce"})
    assert "mode was watch, and is now enforce." in said.out
    assert said.out.count(" was ") == 1 and not said.err
    exporting("--reset-settings", yaml="max_queue: 7")
    assert read_served(signs).deployment == Deployment(max_queue=7)


@pytest.mark.parametrize(
    ("yaml", "expected"),
    [
        ("", {}),
        ("quarantine:\n#  folder: elsewhere\ndefaults:\nstages:\n  aggregator:\noverlay:", {}),
        ("quarantine: {max_megabytes: 5}", {"quarantine": {"folder": "/kept", "max_megabytes": 5}}),
        ("quarantine: null", {"quarantine": None}),
        ("{metrics: null, reject: ~}", {"metrics": False, "reject": "never"}),
        ("defaults: {queue_delay_us: 9}", {"defaults": {"threads": 2, "queue_delay_us": 9}}),
        ("defaults: {threads: 4}", {"defaults": {"threads": 4}}),
        ("defaults: {threads: null}", {"defaults": {}}),
        ("stages: {decoder: null}", {"stages": {"aggregator": {"threads": 2}}}),
        ("encoded: false", {"encoded": False, "stages": {"aggregator": {"threads": 2}}}),
        (
            "stages: {aggregator: {instances: 2}, decoder: {threads: 5}}",
            {
                "stages": {
                    "aggregator": {"threads": 2, "instances": 2},
                    "decoder": {"threads": 5, "instances": 3},
                }
            },
        ),
    ],
)
def test_a_config_changes_what_it_names_and_nothing_else(
    exporting, shield_path, signs, yaml, expected
):
    served = {"mode": "watch", "reject": "blocked", "encoded": True, "layout": "fused"}
    served |= {"quarantine": {"folder": "/kept"}, "defaults": {"threads": 2}}
    served |= {"stages": {"aggregator": {"threads": 2}, "decoder": {"instances": 3}}}
    export(shield_path, signs.parent, "signs", served)
    exporting(yaml=yaml)
    assert (
        read_served(signs).deployment.model_dump() == Deployment(**served | expected).model_dump()
    )


@pytest.mark.parametrize(
    ("yaml", "message"),
    [
        ("quarantin: null", "did you mean quarantine"),
        ("stages: {aggregator: {thread: null}}", "is not a setting"),
        ("mode:", "mode: Input should be"),
        ("sample: {share: 0.5}", "sample.folder"),
    ],
)
def test_a_change_that_means_nothing_is_refused(exporting, yaml, message):
    with pytest.raises(InputError, match=f"deploy.yaml: .*{message}"):
        exporting(yaml=yaml)


def test_the_stages_of_format_3_follow_the_defaults_that_they_shared(exporting, signs):
    exporting("--layout", "fused", yaml="stages: {aggregator: {instances: 2}}")
    file = next(signs.rglob("cleann.json"))
    manifest = json.loads(file.read_text()) | {"format": 3}
    del manifest["named"]
    file.write_text(json.dumps(manifest))
    exporting(yaml="defaults: {threads: 4}")
    aggregator = read_served(signs).deployment.settings("aggregator")
    assert (aggregator.instances, aggregator.threads) == (2, 4)


def test_every_export_says_where_the_witness_is_blind(exporting, shield, signs, tmp_path):
    summary = shield.blueprint.summary.model_copy(update={"thin_classes": (3, 8)})
    save_blueprint(replace(shield.blueprint, summary=summary), tmp_path / "thin")
    for given in tmp_path / "thin", signs:
        (line,) = exporting(shield=given).err.splitlines()
        assert "blind in 2 of 10 classes" in line


def test_another_engine_leaves_the_old_ones_settings_behind(exporting, signs):
    exporting(yaml="{engine: torch, defaults: {device: 'cuda:1', threads: 2}}")
    assert "defaults.device was cuda:1, and is now cpu." in exporting("--engine", "cpu").out
    assert read_served(signs).deployment.defaults.threads == 2


def test_settings_that_cannot_be_read_are_not_guessed(exporting, signs):
    exporting("--layout", "fused")
    next(signs.rglob("cleann.json")).write_text("{")
    with pytest.raises(InputError, match="give --reset-settings"):
        exporting(yaml="")
    exporting("--reset-settings")
    assert read_served(signs).deployment == Deployment()


@pytest.mark.parametrize(
    ("config", "count"),
    [
        (None, 2),
        ('platform: "onnxruntime_onnx"', 2),
        ('backend: "onnxruntime" instance_group [{kind: KIND_CPU}, {kind: KIND_CPU count: 1}]', 3),
        ('backend: "onnxruntime" instance_group [{kind: KIND_GPU}]', 1),
        ('platform: "tensorflow_savedmodel" instance_group [{kind: KIND_CPU}]', 2),
        ('backend: "openvino" instance_group [{kind: KIND_CPU}]', 1),
    ],
)
def test_instances_with_no_count_are_as_many_as_triton_starts(
    exporting, victim_path, signs, config, count
):
    write_bare(signs, victim_path, None)
    if config:
        (signs / "config.pbtxt").write_text(config)
    exporting("--like", signs)
    exporting(yaml="defaults: {threads: 2}")
    assert (instances(signs, "victim_front"), instances(signs, "aggregator")) == (count, 1)
    assert read_served(signs).deployment.settings("victim_front").threads == 2


@pytest.mark.parametrize("looks", ["like", "drop_in", "own"])
def test_republishing_changes_the_shield_alone(
    victim_path, shield_path, paper_shield_path, signs, looks
):
    if looks == "like":
        write_bare(signs, victim_path, f"{NO_BATCH_AXIS} instance_group [{{count: 2}}]")
    options = {"like": {"like": signs}, "drop_in": {"drop_in": True}, "own": {}}[looks]
    watching = Deployment(mode="watch", layout="fused", encoded=True)
    export(shield_path, signs.parent, "signs", watching, **options)
    first, whole = read_served(signs), digest(signs.parent)
    assert republish(first, first.shield).generation == first.generation

    done = republish(first, paper_shield_path)
    second = read_served(signs)
    assert (second.generation, second.manifest) == (done.generation, first.manifest)
    assert digest(second.shield) == digest(paper_shield_path)
    republish(second, shield_path)
    assert digest(signs.parent) == whole


def test_republishing_never_overwrites_what_a_person_did_meanwhile(
    victim_path, shield_path, paper_shield_path, signs
):
    write_bare(signs, victim_path, BATCHED)
    export(shield_path, signs.parent, "signs", like=signs)
    for act in (
        lambda: export(shield_path, signs.parent, "signs", {"mode": "watch"}),
        lambda: restore(signs.parent, "signs"),
    ):
        read = read_served(signs)
        act()
        theirs = digest(signs.parent)
        with pytest.raises(SupersededError):
            republish(read, paper_shield_path)
        assert digest(signs.parent) == theirs
    with pytest.raises(InputError, match="not a served shield"):
        read_served(signs)
