"""`cleann incident`, after attacks on a real server and on the records of simulated nights."""

import json
import re
import shutil
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from msgspec import json as quick_json

from cleann_backend import InputError, Shield
from cleann_backend.cli import run
from cleann_backend.demo.digits import stamp
from cleann_backend.shield.learning import with_lessons
from cleann_backend.triton.backend.quarantine import EvidenceWriter
from cleann_backend.triton.deployment import Quarantine
from cleann_backend.triton.evidence.journal import Line
from cleann_backend.triton.repository import export, read_served, republish, restore
from scripts import journal_cost
from tests.shield.victims import coded
from tests.triton.bare import BATCHED, write_bare
from tests.triton.serving import eventually
from tests.triton.test_evidence import answered, inputs
from tests.triton.test_journal import folders, lines_in

RELEASED = Path(__file__).parents[1] / "released"
DUSK = datetime(2026, 3, 1, 20, tzinfo=UTC)
HOSTILE = '<script>alert(1)</script>"\x1b[2J\x9b\u202e{{7*7}}'
OUTCOMES = "served", "stopped", "suspected"


@pytest.fixture
def incident(capsys):
    def found(model, *options):
        capsys.readouterr()
        run(["incident", model, "--json", *options])
        printed = capsys.readouterr().out
        assert printed.isascii()
        return json.loads(printed)

    return found


def ids(attack, *outcomes):
    return [each["request_id"] for outcome in outcomes for each in attack[outcome]]


def test_it_names_exactly_those_who_were_served_the_attackers_class(
    site, deploy, shield_path, shield, input_name, digits, incident, tmp_path
):
    answers, model = {}, site.repository / "morning"

    def send(name, images):
        for number, image in enumerate(shield.prepare(images)):
            protocol, sender = ("grpc", "http")[number % 2], f"{name}-{number}"
            result = site.infer("morning", {input_name: image[None]}, None, protocol, sender)
            answers[sender] = result.as_numpy("logits").argmax()

    def wave(name, start):
        """Honest images of the attacker's class pass unflagged, as a missed attack would."""
        send(f"{name}-attack", digits.triggered[start : start + 10])
        send(f"{name}-honest", digits.clean[start : start + 40])
        send(f"{name}-more", digits.triggered[start + 10 : start + 20])

    sample = {"folder": tmp_path / "sample", "share": 1}
    deploy(shield_path, "morning", drop_in=True, mode="watch", sample=sample, **folders(tmp_path))
    wave("watched", 0)
    switch = ["--repository", site.repository, "--server", site.url()]
    run(["export", model, *switch, "--mode", "enforce", "--layout", "fused"])
    wave("enforced", 40)
    run(["defend", model, "--once", "--server", site.url()])
    wave(HOSTILE, 80)
    eventually(lambda: len(lines_in(tmp_path / "journal")) == len(answers))
    time.sleep(1)  # For the images.

    [attack] = incident(model, "--report", tmp_path / "incident.html")["attacks"]
    given = {sender for sender, label in answers.items() if label == digits.target}
    assert attack["target"] == digits.target
    assert sorted(ids(attack, "served", "suspected")) == sorted(given)
    assert {f"watched-attack-{number}" for number in range(10)} <= set(ids(attack, "served"))
    assert len(attack["stopped"]) > 30 and given.isdisjoint(ids(attack, "stopped"))
    assert attack["suspected"] and attack["first"] < attack["learned"] < attack["last"]

    page = (tmp_path / "incident.html").read_text()
    assert all(f"An input that was {outcome}" in page for outcome in OUTCOMES)
    assert f"Trigger {attack['triggers'][0]}" in page and "inputs over time" in page
    assert "<script>alert(1)</script>" in unescape(page) and "{{7*7}}" in page
    assert not re.search("<script|[\x1b\x9b\u202e]", page) and str(tmp_path.parent) not in page

    shutil.rmtree(tmp_path / "journal")
    alone = incident(model)
    assert "A journal would add" in alone["notes"][0]
    assert [ids(alone["attacks"][0], each) for each in OUTCOMES] == [
        ids(attack, "served"),
        ids(attack, "stopped"),
        [],
    ]


@pytest.fixture
def model(shield_path, tmp_path):
    export(shield_path, tmp_path / "models", "signs", {"layout": "fused", **folders(tmp_path)})
    (tmp_path / "journal").mkdir()
    return tmp_path / "models" / "signs"


def line(hour, sender, label, served=None, reason="", score=0.3, objection=0.0):
    served, verdict = label if served is None else served, "REPAIRED" if reason else "CLEAN"
    when = DUSK + timedelta(hours=float(hour))
    return Line(
        when, sender, 0, "g", label, served, served, verdict, reason, score, objection, None
    )


def night(count=60_000):
    """Ten hours that grow quieter. 1% are false alarms, of which half are contradicted."""
    rng = np.random.default_rng(0)
    labels = rng.choice(10, count, p=np.array([8, 4, 1, 1, 1, 1, 1, 1, 1, 1]) / 20).tolist()
    reasons = rng.choice(["", "patch", "dispute"], count, p=[0.99, 0.005, 0.005]).tolist()
    hours = 10 * rng.random(count) ** 1.5
    return [line(h, "", c, None, r) for h, c, r in zip(hours, labels, reasons, strict=True)]


def burst(name, label, start, hours, count, reason="dispute", score=3.0):
    times = enumerate(np.linspace(start, start + hours, count))
    return [line(at, f"{name}-{n}", label, (label + 1) % 10, reason, score) for n, at in times]


def write(model, *parts):
    """By two replicas."""
    lines = sorted((each for part in parts for each in part), key=lambda each: each.time)
    for replica in range(2):
        file = model.parents[1] / "journal" / f"journal-1-{replica}.jsonl"
        file.write_bytes(quick_json.Encoder().encode_lines(lines[replica::2]))
    return file


def hours(attack):
    ends = (datetime.fromisoformat(attack[end]) - DUSK for end in ("first", "last"))
    return [end / timedelta(hours=1) for end in ends]


def test_a_night_of_false_alarms_is_no_attack(model, incident, capsys):
    write(model, night())
    assert incident(model)["attacks"] == []
    run(["incident", model, "--report", model.parents[1] / "quiet.html"])
    assert capsys.readouterr().out.startswith(
        "No attack in the records of signs, which hold 60,000"
    )


def test_each_attack_is_found_with_its_own_times(model, incident):
    attacks = burst("a", 3, 1, 0.5, 3000), burst("b", 5, 1.2, 0.1, 30), burst("c", 3, 7, 1, 60)
    write(model, night(), *attacks)
    found = incident(model)["attacks"]
    assert [attack["target"] for attack in found] == [3, 5, 3]
    for attack, sent, ends in zip(found, attacks, [(1, 1.5), (1.2, 1.3), (7, 8)], strict=True):
        assert ids(attack, "stopped") == [each.request_id for each in sent]
        assert hours(attack) == pytest.approx(ends, abs=0.3) and attack["learned"] is None
    later = incident(model, "--since", "2026-03-02T02:00+01:00")["attacks"]
    assert [ids(attack, "stopped")[0] for attack in later] == ["c-0"]
    assert incident(model, "--since", "1h")["inputs"] == 0


def test_the_most_doubtful_come_first_and_one_just_before_the_first_alarm_counts(model, incident):
    passed = [
        line(0.2, "long before", 3),
        line(0.99, "plain", 3, score=0.1),
        line(1.1, "odd", 3, score=0.9),
        line(1.2, "another class", 4, objection=2),
        line(1.3, "disputed", 3, objection=0.5),
    ]
    write(model, passed, burst("a", 3, 1, 0.5, 30))
    [attack] = incident(model)["attacks"]
    assert ids(attack, "suspected") == ["disputed", "odd", "plain"]


def test_drift_is_told_of_and_hides_no_attack(model, incident):
    drift = [burst("dusk", label, 2, 1, 150) for label in range(9)]
    write(model, night(), *drift, burst("a", 9, 2.5, 0.2, 900))
    found = incident(model)
    assert [attack["target"] for attack in found["attacks"]] == [9]
    assert "in 9 classes at once" in " ".join(found["notes"])


def test_a_learned_trigger_is_followed_however_slowly_it_comes(model, shield, digits, incident):
    taught = shield.learn_trigger(digits.triggered[:20])[0].blueprint
    republish(read_served(model), taught)
    chance = burst("chance", 0, 0, 3, 7, "trigger", score=1.01)
    write(model, night(), chance, burst("slow", 0, 5, 4, 9, "trigger", score=1000))
    [attack] = incident(model)["attacks"]
    assert ids(attack, "stopped") == [f"slow-{number}" for number in range(9)]
    assert attack["triggers"] == [taught.known_triggers[0].id]


def test_it_needs_only_the_quarantine_and_outlasts_the_shield(
    two_doors_path, digits, incident, tmp_path, capsys
):
    model = write_bare(
        tmp_path / "models" / "doors", two_doors_path.with_name("victim.onnx"), BATCHED
    )
    export(
        two_doors_path,
        model.parent,
        "doors",
        {"quarantine": {"folder": tmp_path / "kept"}},
        like=model,
    )
    attacks = Shield.load(two_doors_path).prepare(coded(digits, 4)[:12])
    writer = EvidenceWriter.of_quarantine(Quarantine(folder=tmp_path / "kept"))
    writer.add(inputs(150, "chance", classes=10, size=28))
    writer.add([answered(image, HOSTILE, label=4) for image in attacks])
    writer.flush()
    export(model, model.parent, "doors", {"quarantine": None})
    restore(model.parent, "doors")
    [attack] = incident(model, "--report", tmp_path / "incident.html")["attacks"]
    assert (attack["target"], ids(attack, "stopped").count(HOSTILE)) == (4, 12)
    assert "The mean of" in (tmp_path / "incident.html").read_text()
    run(["incident", model])
    assert all(each.isprintable() for each in capsys.readouterr().out.split("\n"))


def test_damage_is_counted_and_a_line_that_is_being_written_is_not(model, incident):
    file = write(model, burst("a", 3, 1, 0.5, 30))
    file.write_bytes(b'\0\0\n{"time": 1}\n"\xff"\n' + file.read_bytes() + b'{"time": "20')
    found = incident(model)
    assert (len(found["attacks"][0]["stopped"]), found["notes"][-1]) == (
        30,
        "Left out: 3 damaged lines of the journal.",
    )


def test_a_released_quarantine_is_read_as_far_as_it_has_records(tmp_path, incident):
    kept = shutil.copytree(RELEASED / "format3" / "quarantine", tmp_path / "kept")
    for file in list(kept.iterdir()):
        shutil.copy(file, kept / file.name.replace("-1-", "-2-"))
    shutil.copy(next(kept.glob("*.npy")), kept / "flagged-5-7.npy")
    model = min(shutil.copytree(RELEASED / "format3" / "fused", tmp_path / "models").iterdir())
    export(model, model.parent, model.name, {"quarantine": {"folder": kept}})
    found = incident(model, "--report", tmp_path / "incident.html")
    assert [(each["target"], len(each["stopped"])) for each in found["attacks"]] == [(2, 6)]
    assert "1 file in the quarantine with no record" in found["notes"][-1]


def test_a_trigger_that_gives_many_classes_is_one_attack(model, shield, digits, incident):
    blueprint = shield.learn_trigger(stamp(digits.clean[:20]))[0].blueprint
    [lesson] = blueprint.known_triggers
    any_class = replace(lesson, pattern=replace(lesson.pattern, target=-1), guard_margin=np.inf)
    republish(read_served(model), with_lessons(blueprint, [any_class]))
    before = [burst("before", label, 1, 0.5, 40) for label in range(10)]
    after = [burst("after", label, 1.5, 0.5, 40, "trigger", 1000) for label in range(10)]
    write(model, night(), *before, *after)
    [attack] = incident(model)["attacks"]
    assert (attack["target"], len(attack["stopped"])) == (-1, 800)


def test_no_records_are_not_taken_for_a_quiet_night(model, capsys):
    run(["incident", model])
    printed = capsys.readouterr().out
    assert "nothing can be said" in printed and "quarantine's folder is not on this" in printed


def test_the_benchmark_reads_its_own_night(shield_path, capsys):
    list(journal_cost.reading(shield_path, classes=10, lines=20_000))
    listed = re.search(r"listing ([\d,]+) inputs", capsys.readouterr().out)[1]
    assert 2000 < int(listed.replace(",", "")) < 2800


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "keeps no records"),
        (["--since", "last night"], "is no time"),
        (["--since", "9999999999d"], "is no time"),
        (["--report", "incident.pdf"], "ends in .html"),
    ],
)
def test_a_mistake_is_named(shield_path, tmp_path, options, cause):
    export(shield_path, tmp_path / "models", "signs", {"layout": "fused"})
    with pytest.raises(InputError, match=cause):
        run(["incident", tmp_path / "models" / "signs", *options])
