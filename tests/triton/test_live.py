"""A shield is replaced under load: no request is lost, and no answer is of two shields."""

import shutil
import time

import pytest

from cleann_backend import CleannError, Shield
from cleann_backend.cli import run
from cleann_backend.triton import repository
from cleann_backend.triton.client import Control, RemoteShield
from cleann_backend.triton.deployment import Deployment
from tests.triton.serving import PATIENCE, Traffic, agree, eventually


@pytest.fixture
def sample(batch):
    return batch[:2]


@pytest.fixture
def authors(shield_path, other_shield_path, sample):
    """For each answer that some traffic got, the shield that gives exactly that answer."""
    paths = {"old": shield_path, "new": other_shield_path}
    expected = {key: Shield.load(path).predict(sample) for key, path in paths.items()}
    assert expected["old"].verdict.any()
    assert not agree(expected["old"], expected["new"])

    def find(traffic):
        assert traffic.errors == []
        return [
            next((key for key in expected if agree(answer, expected[key])), "neither")
            for answer in traffic.answers
        ]

    return find


def generation(site, name):
    with RemoteShield(site.url(name)) as remote:
        return remote.facts.generation


def on_disk(site, name):
    return {path.parent.name for path in site.repository.glob(f"{name}*/1/*/cleann.json")}


def test_in_explicit_mode_export_switches_the_server_and_clears_up(
    site, deploy, shield_path, other_shield_path, sample, authors
):
    deploy(shield_path, "live")
    with Traffic(site.url("live"), sample) as traffic:
        where = ["--repository", site.repository, "--name", "live", "--server", site.url()]
        run(["export", other_shield_path, *where])
        traffic.go_on()
    found = authors(traffic)
    assert (set(found), found[0], found[-1]) == ({"old", "new"}, "old", "new")
    assert on_disk(site, "live") == {generation(site, "live")}
    assert len(site.ready_models("live_")) == 8


def test_in_poll_mode_the_server_follows_an_export_and_a_roll_back(
    polling, shield_path, other_shield_path, sample, authors, monkeypatch
):
    def export(path):
        done = repository.export(path, polling.repository, "live", patient)
        eventually(lambda: generation(polling, "live") == done.generation)
        traffic.go_on()
        return done

    old, patient = polling.deploy(shield_path, "live"), Deployment(hurry_after_seconds=PATIENCE)
    with Traffic(polling.url("live"), sample) as traffic:
        new = export(other_shield_path)
        assert new.kept == [old.generation]
        assert export(shield_path).kept == [new.generation]
        monkeypatch.setattr(repository.installed, "GRACE_SECONDS", 0)
        assert export(shield_path).kept == []
        eventually(lambda: len(polling.ready_models("live_")) == 8)
        traffic.go_on()
    found = authors(traffic)
    assert (set(found), found[-1]) == ({"old", "new"}, "old")
    assert on_disk(polling, "live") == {old.generation}


def test_poll_mode_loads_a_model_once_and_then_rests(polling, shield_path):
    polling.deploy(shield_path, "still", layout="fused")
    time.sleep(3)
    assert polling.server.log().count("loading: still:1") == 1


@pytest.mark.parametrize("mode", ["site", "polling"])
def test_a_fused_model_with_metrics_survives_being_reloaded(
    request, mode, shield_path, other_shield_path, sample, authors
):
    site = request.getfixturevalue(mode)
    site.deploy(shield_path, "again", layout="fused")
    with Traffic(site.url("again"), sample) as traffic:
        eventually(lambda: site.metric("cleann_verdicts_total", "again")["again"] > 0)
        new = site.deploy(other_shield_path, "again", layout="fused")
        eventually(lambda: len(site.processes("again")) == 1)
        counted = site.metric("cleann_verdicts_total", "again")["again"]
        eventually(lambda: site.metric("cleann_verdicts_total", "again")["again"] != counted)
    assert set(authors(traffic)) == {"old", "new"}
    assert on_disk(site, "again") == {new.generation}


def test_the_layout_can_change_under_load(site, shield_path, sample, authors):
    site.deploy(shield_path, "shape", layout="fused")
    with Traffic(site.url("shape"), sample) as traffic:
        for layout, platform in ("ensemble", "ensemble"), ("fused", ""):
            site.deploy(shield_path, "shape", layout=layout)
            assert site.client.get_model_config("shape").config.platform == platform
            traffic.go_on()
    assert set(authors(traffic)) == {"old"}
    assert site.ready_models("shape") == ["shape"]


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_shield_that_cannot_load_leaves_the_old_one_serving(
    site, plain, other_shield_path, sample, authors, layout
):
    before = (site.repository / plain / "config.pbtxt").read_bytes()
    broken = {"victim_front": {"providers": ["NoSuchProvider"]}}
    with Traffic(site.url(plain), sample) as traffic:
        with pytest.raises(CleannError, match="no provider 'NoSuchProvider'"):
            site.deploy(other_shield_path, plain, layout=layout, stages=broken)
        traffic.go_on()
    assert set(authors(traffic)) == {"old"}
    assert (site.repository / plain / "config.pbtxt").read_bytes() == before
    assert on_disk(site, plain) == {generation(site, plain)}
    assert len(site.ready_models(f"{plain}_")) == 8


def test_a_polling_server_that_cannot_load_a_stage_says_why_and_goes_on_polling(
    polling, shield_path
):
    broken = {"victim_back": {"providers": ["NoSuchProvider"]}}
    with pytest.raises(CleannError, match=r"cannot load broken_victim_back.*NoSuchProvider"):
        polling.deploy(shield_path, "broken", stages=broken)
    assert list(polling.repository.glob("broken*")) == []
    eventually(lambda: polling.ready_models("broken") == [])


def test_if_one_server_cannot_switch_the_others_go_back(
    site, deploy, polling, shield_path, other_shield_path, sample, authors
):
    old = deploy(shield_path, "pair", layout="fused")
    servers = [Control(site.url()), Control(polling.url(), timeout=2)]
    with Traffic(site.url("pair"), sample) as traffic:
        with pytest.raises(CleannError, match="has not loaded pair"):
            fused = Deployment(layout="fused")
            repository.export(other_shield_path, site.repository, "pair", fused, servers=servers)
        traffic.go_on()
    found = authors(traffic)
    assert (set(found), found[-1]) == ({"old", "new"}, "old")
    assert generation(site, "pair") == old.generation


def test_a_server_that_reads_another_repository_is_noticed(polling, shield_path, tmp_path):
    with pytest.raises(CleannError, match="needs this repository"):
        repository.export(
            shield_path, tmp_path, "lost", servers=[Control(polling.url(), timeout=2)]
        )
    assert list(tmp_path.iterdir()) == []


def test_a_repository_of_a_later_format_is_refused_by_name(site, shield_path, tmp_path):
    repository.export(shield_path, tmp_path, "later", Deployment(layout="fused"))
    (manifest,) = tmp_path.rglob("cleann.json")
    manifest.write_text(manifest.read_text().replace('"format": 4', '"format": 5'))
    shutil.move(tmp_path / "later", site.repository)
    with pytest.raises(CleannError, match=r"cleann.json has format 5.*upgrade"):
        Control(site.url()).load(["later"])
