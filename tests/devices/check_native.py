"""Needs Triton's `onnxruntime` backend: `make test-native ONNXRUNTIME_BACKEND=FOLDER`."""

import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from tritonclient.utils import InferenceServerException

from cleann_backend import CleannError, Shield
from cleann_backend.cli import run
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from cleann_backend.triton.server import embedded
from tests.devices.checks import assert_same_verdicts
from tests.shield.victims import DOORS, bare_output, coded
from tests.triton.serving import Traffic, agree, eventually, running

OLD = """backend: "onnxruntime" max_batch_size: 64 instance_group [{kind: KIND_CPU count: 1}]
input [{name: "image" data_type: TYPE_FP32 dims: [1, 28, 28]}]
output [{name: "logits" data_type: TYPE_FP32 dims: [10]}]"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    backends = tmp_path_factory.mktemp("backends")
    embedded.link_backends(backends)
    (backends / "onnxruntime").symlink_to(Path(os.environ["ONNXRUNTIME_BACKEND"]).resolve())
    flags = "--model-control-mode=explicit", f"--backend-directory={backends}"
    with running(tmp_path_factory.mktemp("site") / "models", *flags) as site:
        yield site


@pytest.fixture
def site(server):
    yield server
    server.unload("digits")


@pytest.fixture(scope="module")
def shield(shield_path):
    return Shield.load(shield_path)


@pytest.fixture(scope="module")
def batch(shield, digits):
    return shield.prepare([*digits.clean[:6], *digits.triggered[:4]])


def test_every_witness_gives_its_verdicts_alone_and_among_other_requests(
    site, witnessed_path, disputed
):
    batch, expected = disputed
    site.deploy(witnessed_path, "digits", layout="native", defaults={"queue_delay_us": 50_000})
    whole = site.predict("digits", batch)
    assert_same_verdicts(whole, expected)
    with ThreadPoolExecutor(8) as pool:
        parts = list(pool.map(lambda part: site.predict("digits", part), np.split(batch, 8)))
    assert list(np.concatenate([part.label for part in parts])) == list(whole.label)
    for stage in "dct_analyzer", "victim_front", "victim_back":
        model = site.stage("digits", stage)
        assert site.statistics(model).inference_count and not site.processes(model)


def test_it_takes_a_live_models_place_watches_enforces_and_gives_it_back(
    site, victim_path, shield_path, shield, batch, tmp_path, capsys
):
    model, own = site.repository / "digits_old", bare_output(victim_path, batch)
    (model / "1").mkdir(parents=True)
    shutil.copyfile(victim_path, model / "1" / "model.onnx")
    (model / "config.pbtxt").write_text(OLD)
    site.client.load_model(model.name)
    (tmp_path / "deploy.yaml").write_text(f"quarantine: {{folder: {tmp_path / 'kept'}}}")
    where = ["--repository", site.repository, "--like", model, "--server", site.url()]
    first = ["--layout", "native", "--mode", "watch", "--config", tmp_path / "deploy.yaml"]
    run(["export", shield_path, *where, *first])
    watched = site.predict(model.name, batch)
    assert np.allclose(watched.output, own, atol=1e-3) and watched.verdict[-4:].all()
    eventually(lambda: len(list((tmp_path / "kept").glob("*.npy"))) >= 4)
    run(["health", site.url(model.name)])
    assert "only watches" in capsys.readouterr().out
    with Traffic(site.url(model.name), batch) as traffic:
        run(["export", shield_path, *where, "--mode", "enforce"])
        traffic.go_on()
    assert traffic.errors == [] and agree(traffic.answers[-1], shield.predict(batch))
    assert len(list(site.repository.glob("digits_old_victim_front_*"))) == 1
    run(["rollback", model, "--server", site.url()])
    assert agree(site.predict(model.name, batch), watched)
    run(["restore", model, "--server", site.url()])
    assert np.allclose(site.infer(model.name, {"image": batch}).as_numpy("logits"), own, atol=1e-3)


def test_defend_learns_from_its_quarantine_and_the_journal_has_each_id(
    site, two_doors_path, digits, tmp_path
):
    kept = {"quarantine": {"folder": tmp_path / "kept"}, "journal": {"folder": tmp_path / "log"}}
    site.deploy(two_doors_path, "digits_doors", layout="native", **kept)
    attacks = Shield.load(two_doors_path).prepare(coded(digits, DOORS[1])[:80])
    flagged = np.count_nonzero(site.predict("digits_doors", attacks[:40]).verdict)
    eventually(lambda: len(list((tmp_path / "kept").glob("*.npy"))) >= flagged)
    run(["defend", site.repository / "digits_doors", "--once", "--server", site.url()])
    later = site.predict("digits_doors", attacks[40:])
    assert {"trigger", "guard"} & set(later.reason) and np.mean(later.label == DOORS[1]) < 0.1
    site.infer("digits_doors", {"image": attacks[:1]}, request_id="caller 7")
    eventually(lambda: any("caller 7" in each.read_text() for each in tmp_path.glob("log/*.jsonl")))


def test_a_flood_is_refused_past_the_bound_and_nan_by_name(site, shield_path, shield, batch):
    slow = {"victim_front": {"queue_delay_us": 900_000}}
    site.deploy(shield_path, "digits", layout="native", max_queue=3, stages=slow)
    with pytest.raises(InferenceServerException, match="not finite"):
        site.infer("digits", {"image": np.where(batch == batch.max(), np.nan, batch)})
    with ThreadPoolExecutor(20) as pool:
        sent = [pool.submit(site.infer, "digits", {"image": batch[:1]}) for _ in range(20)]
    refusals = [each.exception() for each in sent if each.exception()]
    assert 5 <= len(refusals) <= 17 and all(re.search("queue size", str(e)) for e in refusals)
    assert agree(site.predict("digits", batch), shield.predict(batch))


def test_a_native_stage_that_disagrees_with_the_fit_answers_nobody(
    site, shield_path, batch, tmp_path
):
    blueprint = load_blueprint(shield_path)
    moved = {**blueprint.probes, "layers": 1.1 * blueprint.probes["layers"]}
    save_blueprint(replace(blueprint, probes=moved), tmp_path / "moved")
    site.deploy(shield_path, "digits", layout="native")
    with pytest.raises(CleannError, match="victim_front computes otherwise"):
        site.deploy(tmp_path / "moved", "digits", layout="native")
    assert site.predict("digits", batch).verdict[-4:].all()
