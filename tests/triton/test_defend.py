"""`cleann defend` beside a real server, and the dashboard on a real Prometheus."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import urlopen

import numpy as np
import pytest
import yaml

from cleann_backend import CleannError, InputError, Shield
from cleann_backend.cli import run
from cleann_backend.cli.support.proposal import ProposalFolder
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.backend.quarantine import EvidenceWriter
from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import generations
from cleann_backend.triton.defend import Defender, defender, evidence
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import History, export, installed, read_served
from cleann_backend.triton.repository.disk import digest
from tests.shield.victims import DOORS, coded
from tests.triton.killing import killed_copies
from tests.triton.serving import PATIENCE, Traffic, eventually
from tests.triton.test_evidence import answered

DEPLOY = Path(__file__).parents[2] / "deploy"


@pytest.fixture(scope="module")
def doors(two_doors_path):
    return Shield.load(two_doors_path)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def started(*command, **options):
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def prometheus(folder, *targets):
    """Gives a function from a query to its series."""
    scraping = {"job_name": "cleann", "static_configs": [{"targets": list(targets)}]}
    settings = {"global": {"scrape_interval": "1s"}, "scrape_configs": [scraping]}
    (folder / "prometheus.yaml").write_text(yaml.safe_dump(settings))
    address = f"127.0.0.1:{free_port()}"

    def ask(query):
        with urlopen(f"http://{address}/api/v1/query?{urlencode({'query': query})}") as page:
            return json.load(page)["data"]["result"]

    def is_up():
        with suppress(OSError):
            return len(ask("up == 1")) == len(targets)

    flags = [f"--config.file={folder}/prometheus.yaml", f"--storage.tsdb.path={folder}/data"]
    with started("prometheus", *flags, f"--web.listen-address={address}"):
        eventually(is_up)
        yield ask


def targets_of(model):
    return [lesson.target for lesson in load_blueprint(read_served(model).shield).known_triggers]


@pytest.mark.needs("prometheus")
def test_two_attacks_are_shut_out_in_turn_and_no_clean_request_is_lost(
    site, deploy, two_doors_path, doors, digits, tmp_path
):
    folders = {name: {"folder": tmp_path / name} for name in ("quarantine", "sample", "journal")}
    deploy(two_doors_path, "doors", layout="fused", drop_in=True, **folders)
    model, port = site.repository / "doors", free_port()
    settings = read_served(model).deployment
    clean = doors.prepare(digits.clean[:12])
    explained = doors.explain(clean)
    print(explained.witness, explained.suspect, digits.labels[:12], explained.prediction.label)
    clean = clean[explained.witness == explained.suspect]  # A guard costs the few that it misreads.
    right = doors.predict(clean).label
    command = [sys.executable, "-m", "cleann_backend.cli", "defend", model, "--server", site.url()]
    with (
        (log := tmp_path / "defend.log").open("w") as printed,
        started(*command, "--metrics", port, stdout=printed) as process,
        prometheus(tmp_path, site.server.metrics_address, f"127.0.0.1:{port}") as ask,
        Traffic(site.url("doors"), clean) as traffic,
    ):
        for target in DOORS:
            attacks = doors.prepare(coded(digits, target))
            assert "trigger" not in site.predict("doors", attacks[:8]).reason
            eventually(lambda: "trigger" in site.predict("doors", attacks[:1]).reason)  # noqa: B023
            assert target not in site.predict("doors", attacks[8:208]).label
            traffic.go_on()
        assert target not in site.predict("doors", attacks[208:300]).label
        assert (
            DOORS[0]
            not in site.predict("doors", doors.prepare(coded(digits, DOORS[0])[-99:])).label
        )

        dashboard = json.loads((DEPLOY / "dashboard.json").read_text())
        for query in (each["expr"] for panel in dashboard["panels"] for each in panel["targets"]):
            query = query.replace("$shield", "doors").replace("$__rate_interval", "5m")
            eventually(lambda: ask(query))  # noqa: B023
        learned = 'count(cleann_defend_acts_total{act="learned"} == 1)'
        eventually(lambda: [series["value"][1] for series in ask(learned)] == ["2"])
    assert process.returncode == 0
    assert log.read_text().count("Learned: trigger") == 2
    assert traffic.errors == []
    assert all(np.array_equal(answer.label, right) for answer in traffic.answers)
    assert targets_of(model) == list(DOORS)
    assert read_served(model).deployment == settings


@pytest.fixture
def model(two_doors_path, tmp_path):
    settings = Deployment(layout="fused", mode="watch", quarantine={"folder": tmp_path / "kept"})
    export(two_doors_path, tmp_path / "site" / "models", "doors", settings)
    return tmp_path / "site" / "models" / "doors"


@pytest.fixture
def attack(doors, digits, tmp_path):
    """Writes attacks into the quarantine, in the form of the first release."""
    starts = count(0, 10)

    def write(target, age=0, images=10):
        (tmp_path / "kept").mkdir(exist_ok=True)
        name = f"flagged-{time.time_ns() - age * 10**9}-1.npy"
        sent = coded(digits, target)[next(starts) :][:images]
        np.save(tmp_path / "kept" / name, doors.prepare(sent))

    return write


def test_once_learns_keeps_the_mode_and_then_has_nothing_to_add(model, attack, capsys):
    attack(4)
    run(["defend", model, "--once"])
    served = read_served(model)
    run(["defend", model, "--once"])
    assert (targets_of(model), served.deployment.mode) == ([4], "watch")
    assert read_served(model).generation == served.generation
    assert capsys.readouterr().out.endswith("There is nothing to learn.\n")


def test_an_export_made_meanwhile_is_built_on_and_not_overwritten(
    model, attack, two_doors_path, monkeypatch
):
    def after_a_persons_export(*arguments, **options):
        monkeypatch.undo()
        export(two_doors_path, model.parent, "doors", {"max_queue": 7})
        return defender.republish(*arguments, **options)

    attack(4)
    monkeypatch.setattr(defender, "republish", after_a_persons_export)
    Defender(model).round()
    settings = read_served(model).deployment
    assert (targets_of(model), settings.max_queue, settings.mode) == ([4], 7, "watch")


@pytest.mark.parametrize("how", ["forget-trigger", "rollback"])
def test_a_trigger_that_a_person_took_out_stays_out_until_it_is_let_back(
    model, attack, two_doors_path, tmp_path, how
):
    log = []
    running, first = Defender(model, tell=log.append), read_served(model).generation
    attack(4)
    [change] = running.round()
    if how == "rollback":
        run(["rollback", model])
        assert read_served(model).generation == first
    else:
        run(["forget-trigger", model, change.id, "--out", tmp_path / "forgot"])
        export(tmp_path / "forgot", model.parent, "doors")
    labels = {"shield": "doors", "suspect": "4", "class_name": "4", "trigger": change.id}

    def alerted():
        return running.metrics.registry.get_sample_value("cleann_defend_kept_out_inputs", labels)

    assert (running.round(), alerted()) == ((), None)
    for _ in range(2):
        attack(4)
        assert (running.round(), targets_of(model)) == ((), [])
    assert alerted() >= 10
    assert sum(line.startswith(f"Seen again: trigger {change.id}") for line in log) == 1

    attack(DOORS[1])
    assert [(each.act, each.target) for each in running.round()] == [("learned", DOORS[1])]
    export(two_doors_path, model.parent, "doors")  # As a pipeline repeats its export.
    attack(4)
    Defender(model).round()
    assert targets_of(model) == [DOORS[1]]

    run(["forget-trigger", model, change.id, "--undo", "--out", tmp_path / "back"])
    export(tmp_path / "back", model.parent, "doors")
    running.round()
    assert (sorted(targets_of(model)), alerted()) == (sorted(DOORS), None)


def test_a_proposal_touches_nothing_else_and_is_approved_by_an_export(
    model, attack, doors, digits, tmp_path, capsys
):
    def everything_else():
        paths = (*(tmp_path / "site").rglob("*"), *(tmp_path / "kept").iterdir())
        return {path: path.stat().st_ctime_ns for path in paths}

    inputs = doors.prepare(coded(digits, 4)[:8])
    writer = EvidenceWriter.of_quarantine(read_served(model).deployment.quarantine)
    writer.add([answered(image, f"sender-{at}", label=4) for at, image in enumerate(inputs)])
    writer.flush()
    before, proposal = everything_else(), tmp_path / "proposal"
    run(["defend", model, "--once", "--propose", proposal])
    written = digest(proposal)
    run(["defend", model, "--once", "--propose", proposal])
    assert (everything_else(), digest(proposal)) == (before, written)
    assert capsys.readouterr().out.endswith(f"The proposal in {proposal} stands.\n")

    evidence = json.loads((proposal / "evidence" / "proposal.json").read_text())
    [change], [trigger] = evidence["changes"], evidence["triggers"]
    assert (evidence["generation"], change["act"]) == (read_served(model).generation, "learned")
    senders = [each["request_id"] for each in trigger["taught_by"]]
    assert len(senders) >= 4 and set(senders) <= {f"sender-{at}" for at in range(8)}
    assert (proposal / "evidence" / f"{trigger['id']}.png").read_bytes().startswith(b"\x89PNG")

    waiting = Defender(model, proposal=ProposalFolder(proposal, model.parent))
    gauge = "cleann_defend_proposed_changes", {"shield": "doors"}
    assert (waiting.round(), waiting.metrics.registry.get_sample_value(*gauge)) == ((), 1)
    export(proposal, model.parent, "doors")
    assert (waiting.round(), waiting.metrics.registry.get_sample_value(*gauge)) == ((), 0)
    assert targets_of(model) == [4] and not list(model.parent.rglob("proposal.json"))


def test_a_proposed_trigger_that_was_turned_down_is_not_proposed_again(
    model, attack, tmp_path, capsys
):
    attack(4)
    proposal = ProposalFolder(tmp_path / "proposal", model.parent)
    [change] = Defender(model, proposal=proposal).round()
    run(["forget-trigger", proposal.path, change.id, "--out", tmp_path / "refused"])
    export(tmp_path / "refused", model.parent, "doors")
    attack(4)
    run(["defend", model, "--once", "--propose", tmp_path / "another"])
    run(["inspect", model])
    printed = capsys.readouterr().out
    assert f"Seen again: trigger {change.id}" in printed and not (tmp_path / "another").exists()
    assert re.search(f"^Kept out +{change.id}", printed, re.MULTILINE)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["site/models/proposal"], "inside the repository"),
        (["kept"], "is not a shield"),
        (["proposal", "--server", "grpc://127.0.0.1:1"], "leave out --server"),
    ],
)
def test_a_proposal_goes_nowhere_that_it_could_do_harm(
    model, attack, tmp_path, monkeypatch, words, cause
):
    attack(4)
    monkeypatch.chdir(tmp_path)
    before = digest(tmp_path)
    with pytest.raises(InputError, match=cause):
        run(["defend", model, "--once", "--propose", *words])
    assert digest(tmp_path) == before


def test_a_guard_lasts_as_long_as_the_attack(model, attack, monkeypatch):
    def guarded():
        Defender(model).round()
        [lesson] = load_blueprint(read_served(model).shield).known_triggers
        return lesson.guards

    attack(DOORS[1], age=600)
    assert guarded() and guarded()
    attack(DOORS[1], images=3)  # Too few to change the lesson.
    assert guarded()
    with monkeypatch.context() as later:
        later.setattr(evidence, "RECENT_SECONDS", 0)
        assert not guarded() and not guarded()
    for file in read_served(model).deployment.quarantine.folder.iterdir():
        file.unlink()
    attack(DOORS[1])
    assert guarded()


def test_a_running_defender_lifts_a_guard_though_no_file_changes(model, attack, monkeypatch):
    running = Defender(model)
    attack(DOORS[1])
    running.round()
    attack(DOORS[1], images=3)
    assert running.round() == ()
    monkeypatch.setattr(evidence, "RECENT_SECONDS", 0)
    monkeypatch.setattr(defender, "GRACE_SECONDS", -1)
    assert "the attack has ended" in running.round()[-1].reason
    assert running.round() == ()


def test_an_attack_from_before_a_long_outage_is_still_learned(model, attack):
    attack(4, age=2 * evidence.RECENT_SECONDS)
    Defender(model).round()
    assert (targets_of(model), Defender(model).round()) == ([4], ())


def test_killed_at_any_point_the_next_round_finishes_the_job_and_tells_of_it(
    model, attack, tmp_path, monkeypatch
):
    attack(4)
    (scratch := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(scratch))
    *killed, finished = killed_copies(model.parents[1], "defend", "models/doors", "--once")
    assert len(killed) > 3
    assert not list(scratch.rglob("*.safetensors"))
    for copy in killed:
        log, served = [], copy / "models" / "doors"
        again = Defender(served, tell=log.append)
        again.round(), again.round()
        assert targets_of(served) == [4]
        assert [each.by for each in History.of(served).entries()] == ["export", "defend"]
        assert sum(line.startswith("Learned") for line in log) == 1
        acts = {"shield": "doors", "suspect": "4", "class_name": "4", "act": "learned"}
        assert again.metrics.registry.get_sample_value("cleann_defend_acts_total", acts) == 1
    assert Defender(finished / "models" / "doors").round() == ()


def test_a_polling_server_holds_three_generations_and_a_lesson_waits_for_room(
    polling, two_doors_path, attack, tmp_path, monkeypatch
):
    def held():
        return len(generations.payloads(polling.repository, "piled"))

    def publish(*arguments, **options):
        done = republish(*arguments, **options)
        assert held() <= 3
        return done

    settings = {"layout": "fused", "quarantine": {"folder": tmp_path / "kept"}}
    polling.deploy(two_doors_path, "piled", **settings)
    model, log, republish = polling.repository / "piled", [], defender.republish
    monkeypatch.setattr(defender, "republish", publish)
    export(model, model.parent, "piled", {"max_queue": 7})
    running = Defender(model, tell=log.append)
    attack(DOORS[0])
    assert [change.act for change in running.round()] == ["learned"]
    attack(DOORS[1])
    assert (running.round(), running.round(), held()) == ((), (), 3)
    assert sum("waits" in line for line in log) == 1

    shutil.rmtree(tmp_path / "kept")  # As a flood might.
    generation = read_served(model).generation
    eventually(lambda: not Control(polling.url()).lags("piled", generation))
    monkeypatch.setattr(installed, "GRACE_SECONDS", 0)
    assert "learned" in [change.act for change in running.once()]
    assert (targets_of(model), held()) == (list(DOORS), 2)


def test_only_a_round_that_ends_counts_as_a_success(model):
    def last_success():
        name = "cleann_defend_last_success_timestamp_seconds"
        return restarted.metrics.registry.get_sample_value(name, {"shield": "doors"})

    restarted, start = Defender(model), time.time()
    assert last_success() == 0
    restarted.round()
    assert last_success() >= start


def test_evidence_that_it_may_not_read_is_an_error_and_no_quiet_night(model, attack, tmp_path):
    attack(4)
    next((tmp_path / "kept").iterdir()).chmod(0)
    outsider, own = Defender(model), os.getuid()
    os.setresuid(own or 65534, -1, -1)  # Root may read anything.
    try:
        with pytest.raises(InputError, match="in its group"):
            outsider.round()
    finally:
        os.setresuid(own, -1, -1)


def test_a_server_that_missed_a_switch_catches_up(site, deploy, two_doors_path, attack, tmp_path):
    deploy(two_doors_path, "late", layout="fused", quarantine={"folder": tmp_path / "kept"})
    model = site.repository / "late"
    attack(4)
    with pytest.raises(CleannError, match="A server was not switched"):
        run(["defend", model, "--once", "--server", f"grpc://127.0.0.1:{free_port()}"])
    generation = read_served(model).generation
    assert targets_of(model) == [4]
    run(["defend", model, "--once", "--server", site.url()])
    config = site.client.get_model_config("late", client_timeout=PATIENCE).config
    assert config.parameters["cleann_generation"].string_value == generation


def test_without_a_quarantine_it_says_what_to_set(two_doors_path, tmp_path):
    export(two_doors_path, tmp_path, "doors", {"layout": "fused"})
    with pytest.raises(InputError, match=r"quarantine\.folder"):
        Defender(tmp_path / "doors")
