"""`cleann history` and `cleann rollback`."""

import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pytest

from cleann_backend import InputError, Shield
from cleann_backend.cli import run
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.repository import (
    History,
    export,
    read_served,
    republish,
    restore,
    rollback,
    switch,
)
from cleann_backend.triton.repository.disk import digest
from cleann_backend.triton.repository.served import served_version
from tests.shield.victims import coded
from tests.triton.bare import BATCHED, write_bare
from tests.triton.killing import killed_copies
from tests.triton.serving import Traffic

RELEASED = Path(__file__).parents[1] / "released"
SMALL = RELEASED / "format3" / "shields" / "dictionary"
FUSED = {"layout": "fused"}


@pytest.fixture(autouse=True)
def no_server_to_wait_for(monkeypatch):
    monkeypatch.setattr(switch, "SETTLE_SECONDS", 0)


@pytest.fixture(scope="module")
def taught(two_doors_path, digits):
    return Shield.load(two_doors_path).learn_trigger(coded(digits, 4)[:6])[0]


@pytest.fixture
def bare(two_doors_path, tmp_path):
    victim = two_doors_path.with_name("victim.onnx")
    return write_bare(tmp_path / "models" / "doors", victim, BATCHED)


@pytest.fixture
def history(capsys):
    def listed(model):
        capsys.readouterr()
        run(["history", model, "--json"])
        return json.loads(capsys.readouterr().out)["generations"]

    return listed


def known(model):
    return [each.id for each in load_blueprint(read_served(model).shield).known_triggers]


def test_each_change_is_recorded_with_its_time_author_and_reason(
    bare, two_doors_path, taught, history, monkeypatch, capsys
):
    began, exporting = datetime.now(UTC), ["export", two_doors_path, "--repository", bare.parent]
    monkeypatch.setenv("CLEANN_AUTHOR", "ada")
    run([*exporting, "--like", bare, "--mode", "watch", "--reason", "trial\x1b[2J"])
    for _ in range(2):
        run([*exporting, "--like", bare, "--mode", "enforce"])
    republish(read_served(bare), taught.blueprint, changes=["Learned: it."])
    run(["rollback", bare, "--reason", "a logo"])
    for _ in range(2):
        run(["restore", bare, "--reason", "done"])

    entries = history(bare)
    assert [(each["by"], each["author"], each["reason"]) for each in entries] == [
        ("export", "ada", "trial\x1b[2J"),
        ("export", "ada", None),
        ("defend", "ada", None),
        ("rollback", "ada", "a logo"),
        ("restore", "ada", "done"),
    ]
    times = [began, *(datetime.fromisoformat(each["time"]) for each in entries), datetime.now(UTC)]
    assert times == sorted(times)
    assert [each["generation"] for each in entries[3:]] == [entries[1]["generation"], None]
    assert entries[1]["changes"] == ["mode was watch, and is now enforce."]
    assert "is no longer known, and stays out" in entries[3]["changes"][1]
    run(["history", bare])
    shown = capsys.readouterr().out
    assert r"Reason: trial\x1b[2J" in shown and entries[2]["generation"] in shown


def test_the_last_twenty_can_be_served_again_and_share_their_files(tmp_path, history):
    model, states = tmp_path / "models" / "small", []
    for size in range(1, 24):
        done = export(SMALL, model.parent, "small", FUSED | {"max_queue": size})
        states.append((done.generation, digest(model.parent)))
    assert [each["kept"] for each in history(model)] == [False] * 2 + [True] * 21
    weights = next(SMALL.glob("weights-*")).read_bytes()
    assert sum(f.read_bytes() == weights for f in tmp_path.glob("models-history/*/*")) == 1
    assert len(list(tmp_path.glob("models-history/*/*"))) < 2 * 21 + 10
    for generation, files in states[2], states[12]:
        rollback(model, generation[:8])
        assert digest(model.parent) == files
    assert rollback(model).generation == states[2][0]
    with pytest.raises(InputError, match="no longer kept"):
        rollback(model, states[0][0])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["rollback", "models/small"], "No earlier generation"),
        (["rollback", "models/small", "nonesuch"], "names no generations"),
        (["rollback", "models/other"], "has no history"),
        (["history", "elsewhere/small"], "has no history"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    export(SMALL, "models", "small", FUSED)
    before = digest(tmp_path), sorted(tmp_path.rglob("*"))
    with pytest.raises(InputError, match=cause):
        run(words)
    assert (digest(tmp_path), sorted(tmp_path.rglob("*"))) == before


def test_a_damaged_copy_is_not_served_and_a_damaged_generation_can_be_left(tmp_path):
    model = tmp_path / "models" / "small"
    first = export(SMALL, model.parent, "small", FUSED).generation
    second = export(RELEASED / "format3" / "shields" / "taught", model.parent, "small").generation
    weights = next(read_served(model).shield.glob("weights-*"))
    [copy] = (f for f in tmp_path.glob("models-history/*/*") if digest(f) == digest(weights))
    weights.write_bytes(b""), copy.write_bytes(b"")
    assert rollback(model).generation == first
    before = digest(model.parent)
    with pytest.raises(InputError, match="missing or damaged"):
        rollback(model, second)
    assert digest(model.parent) == before
    export(SMALL, model.parent, "small", {"max_queue": 7})


def test_no_repeated_export_brings_back_what_was_rolled_back(
    bare, two_doors_path, taught, tmp_path
):
    taught.save(tmp_path / "taught")
    export(two_doors_path, bare.parent, "doors", like=bare)
    knowing = export(tmp_path / "taught", bare.parent, "doors").generation
    [id] = known(bare)
    rollback(bare)
    republish(served := read_served(bare), served.shield)  # As `defend` finishes a switch.
    restore(bare.parent, "doors")
    done = export(tmp_path / "taught", bare.parent, "doors", like=bare)
    assert known(bare) == [] and f"Trigger {id}, for class 4, had been" in " ".join(done.changes)
    rollback(bare, knowing)
    export(two_doors_path, bare.parent, "doors")
    assert known(bare) == [id]


def test_a_restore_and_a_new_version_are_both_taken_back(
    bare, two_doors_path, shield_path, victim_path
):
    original = digest(bare)
    first = export(two_doors_path, bare.parent, "doors", like=bare).generation
    shielded = digest(bare.parent)
    restore(bare.parent, "doors")
    assert (rollback(bare).generation, digest(bare.parent)) == (first, shielded)
    (bare / "4").mkdir()
    shutil.copy(victim_path, bare / "4")
    export(shield_path, bare.parent, "doors", like=bare)
    assert "and now version 3 is" in " ".join(rollback(bare).changes)
    assert (read_served(bare).generation, served_version(bare)) == (first, 3)
    shutil.rmtree(bare / "4")
    restore(bare.parent, "doors")
    assert digest(bare) == original


@pytest.mark.parametrize("format", ["repositories", "format2", "format3"])
@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_released_repository_has_a_history_and_can_be_gone_back_to(
    tmp_path, history, format, layout
):
    model = min(shutil.copytree(RELEASED / format / layout, tmp_path / "models").iterdir())
    generation, files = read_served(model).generation, digest(model.parent)
    [found] = history(model)
    assert (found["generation"], found["author"], found["served"]) == (generation, None, True)
    assert list(tmp_path.iterdir()) == [model.parent]
    export(model, model.parent, model.name, {"max_queue": 7, "encoded": True})
    assert (rollback(model).generation, digest(model.parent)) == (generation, files)


@pytest.mark.parametrize("obstacle", ["no room beside", "a mount"])
def test_a_history_that_cannot_lie_beside_the_repository_is_plain_files_in_it(
    tmp_path, monkeypatch, obstacle
):
    model = tmp_path / "models" / "small"
    if obstacle == "a mount":
        monkeypatch.setattr(os.path, "ismount", lambda path: path == model.parent)
    else:
        (tmp_path / "models-history").write_text("in the way")
    first = export(SMALL, model.parent, "small", FUSED).generation
    export(SMALL, model.parent, "small", {"mode": "watch"})
    assert [path.name for path in model.parent.iterdir() if path.is_dir()] == ["small"]
    elsewhere = shutil.copytree(model.parent, tmp_path / "elsewhere")
    assert rollback(elsewhere / "small").generation == first


def test_a_history_that_can_no_longer_be_written_goes_on_in_the_repository(tmp_path, history):
    model = tmp_path / "models" / "small"
    first = export(SMALL, model.parent, "small", FUSED).generation
    (tmp_path / "models-history" / "small" / "draft").mkdir()  # Root may write in any folder.
    export(SMALL, model.parent, "small", {"mode": "watch"})
    shutil.rmtree(tmp_path / "models-history")
    assert (rollback(model).generation, len(history(model))) == (first, 3)


def test_a_killed_rollback_is_recorded_exactly_if_it_took_effect(tmp_path):
    model = tmp_path / "site" / "models" / "small"
    first = export(SMALL, model.parent, "small", FUSED).generation
    second = export(SMALL, model.parent, "small", {"mode": "watch"}).generation
    outcomes = {
        (
            read_served(each := copy / "models" / "small").generation,
            *(entry.by for entry in History.of(each).entries()),
        )
        for copy in killed_copies(tmp_path / "site", "rollback", "models/small")
    }
    assert outcomes == {(second, "export", "export"), (first, "export", "export", "rollback")}


def test_a_live_server_is_rolled_back_and_loses_no_request(
    site, deploy, shield_path, attacked, digits
):
    first = deploy(shield_path, "undone", drop_in=True).generation
    deploy(shield_path, "undone", layout="fused", mode="watch")
    with Traffic(site.url("undone"), attacked[:1]) as traffic:
        run(["rollback", site.repository / "undone", "--server", site.url()])
        traffic.go_on()
    hijacked = [answer.label[0] == digits.target for answer in traffic.answers]
    assert (traffic.errors, hijacked[0], hijacked[-1]) == ([], True, False)
    assert all(name.endswith(first) for name in site.ready_models("undone_") if name[-1] != "s")
