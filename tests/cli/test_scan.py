import os
from dataclasses import replace
from html.parser import HTMLParser

import pytest

from cleann_backend import Shield, Verdict
from cleann_backend.analysis.reasons import REASONS
from cleann_backend.report.findings import MOST_SHOWN
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from tests.images.pictures import encode, put


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_json_lines_are_the_librarys_predictions(cleann, shield_path, data, digits):
    outcome = cleann(
        "scan", shield_path, data / "clean.npz", data / "triggered.npz", "--json", "--explain"
    )
    shield = Shield.load(shield_path)
    explained = shield.explain(shield.prepare([*digits.clean[:70], *digits.triggered[:70]]))
    lines, expected = outcome.objects, explained.prediction
    assert outcome.status == 0
    assert list(lines[70])[:5] == ["file", "label", "verdict", "score", "reason"]
    assert lines[70]["file"] == f"{data}/triggered.npz[0]"
    assert [line["label"] for line in lines] == expected.label.tolist()
    assert [Verdict[line["verdict"]] for line in lines] == expected.verdict.tolist()
    assert [line["score"] for line in lines] == pytest.approx(expected.score, abs=1e-2)
    assert [line["reason"] or "" for line in lines] == expected.reason.tolist()
    assert [line["changed"] for line in lines] == (explained.suspect != expected.label).tolist()
    assert [line["witness"] for line in lines] == explained.witness.tolist()
    assert lines[70]["advice"] == REASONS[lines[70]["reason"]].words
    assert lines[70]["advice"] in outcome.err


def test_classes_are_named_by_a_file_or_by_the_shield(cleann, shield_path, data, tmp_path):
    stored, given = [f"<i>{n}" for n in range(10)], ["odd", "even"] * 5
    blueprint = load_blueprint(shield_path)
    spec = blueprint.victim.spec.model_copy(update={"class_names": tuple(stored)})
    named = replace(blueprint, victim=replace(blueprint.victim, spec=spec))
    save_blueprint(named, tmp_path / "shield")
    scan = ["scan", tmp_path / "shield", data / "triggered" / "3"]
    (tmp_path / "names.txt").write_text("\n".join(given))

    lines = cleann(*scan, "--json", "--classes", tmp_path / "names.txt").objects
    assert {line["class"] == given[line["label"]] for line in lines} == {True}
    outcome = cleann(*scan, "--report", tmp_path / "page.html")
    assert "3 (<i>3)" in outcome.out and "to 3 (<i>3)" in Page(tmp_path / "page.html").text
    assert "The witness says 3 (<i>3)" in Page(tmp_path / "page.html").text
    (tmp_path / "names.txt").write_text("one")
    assert "has 10 classes" in cleann(*scan, "--classes", tmp_path / "names.txt").err


def test_an_unreadable_file_is_named_apart_and_fails_the_scan(cleann, shield_path, data, tmp_path):
    bad = put(tmp_path / "bad.jpg", b"rubbish")
    outcome = cleann("scan", shield_path, bad, data / "clean", "--json")
    assert outcome.status == 1
    assert len(outcome.objects) == 70
    assert f"{bad}: not a JPEG" in outcome.err


def test_nothing_readable_gives_no_verdict_and_no_report(cleann, shield_path, tmp_path):
    bad = put(tmp_path / "bad.jpg", b"rubbish")
    outcome = cleann("scan", shield_path, bad, "--report", tmp_path / "page.html")
    assert (outcome.status, outcome.out) == (1, "")
    assert list(tmp_path.iterdir()) == [bad]


def test_file_names_stay_text_everywhere(cleann, shield_path, digits, tmp_path):
    names = ["<b onclick=x>&é.png", "two\nlines\x1b[2J.png", os.fsdecode(b"latin\xe9.png")]
    for name in names:
        put(tmp_path / name, encode(digits.triggered[0, ..., 0]))
    lines = cleann("scan", shield_path, tmp_path, "--json").objects
    assert {line["file"] for line in lines} == {str(tmp_path / name) for name in names}

    put(tmp_path / "<script>.png", b"rubbish")
    outcome = cleann("scan", shield_path, tmp_path, "--report", tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert len(outcome.out.splitlines()) == 1 + len(names)
    assert "\x1b" not in outcome.out
    assert names[0] in page.text and "<script>.png" in page.text
    assert "script" not in page.tags


def test_the_report_stands_alone_and_shows_only_the_worst(cleann, shield_path, data, tmp_path):
    path = tmp_path / "new" / "page.html"
    lines = cleann("scan", shield_path, data / "triggered.npz", "--json", "--report", path).objects
    files = [line["file"] for line in sorted(lines, key=lambda line: -line["score"])]
    page = Page(path)
    assert page.tags.count("article") == MOST_SHOWN
    assert [file in page.text for file in files] == [rank < MOST_SHOWN for rank in range(70)]
    assert all(title in page.text for title in ("Input", "Heat map", "Mask", "Repair"))
    assert all(link.startswith("data:image/png") for link in page.links)


def test_a_misplaced_report_option_overwrites_no_image(cleann, shield_path, tmp_path):
    first, second = put(tmp_path / "a.png"), put(tmp_path / "b.png")
    outcome = cleann("scan", shield_path, "--report", first, second)
    assert outcome.status == 1
    assert first.read_bytes() == second.read_bytes()


def test_an_address_without_its_scheme_is_explained(cleann, data):
    assert "grpc://HOST:PORT/NAME" in cleann("scan", "localhost:8001/digits", data).err
