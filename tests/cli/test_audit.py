import hashlib
import re

import numpy as np
import onnx
import pytest

from cleann_backend import Shield
from cleann_backend.audit import search
from cleann_backend.demo.digits import stamp
from tests.shield.victims import random_victim


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(search, "MOST_PASSES", 15_000)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def test_a_backdoor_is_shown_recorded_and_taught_to_the_shield(
    cleann, victim_path, shield_path, digits, tmp_path
):
    np.save(images := tmp_path / "clean.npy", digits.fit)
    page, examples = tmp_path / "audit.html", tmp_path / "found.npz"
    outputs = ["--json", "--report", page, "--examples", examples, "--seconds", 3600]
    audited = cleann("audit", victim_path, images, "--shield", shield_path, *outputs)
    (result,) = audited.objects
    (finding,) = result["findings"]
    assert (audited.status, finding["kind"], finding["target"]) == (3, "trigger", digits.target)
    assert finding["flipped"] > 0.95 and "The shield stops" in result["shield"][1]

    html = page.read_text()
    assert html.count("<img") == 7 and re.search(r"Date<td>\d{4}-\d\d-\d\d", html)
    for fact in sha256(victim_path), sha256(shield_path / "shield.json"), *result["limits"]:
        assert fact in html

    taught = ["--out", tmp_path / "taught", "--picture", tmp_path / "trigger.png"]
    assert cleann("learn-trigger", shield_path, examples, *taught).status == 0
    assert [t.target for t in Shield.load(tmp_path / "taught").blueprint.known_triggers] == [0]


def test_no_finding_exits_with_0_and_is_not_called_clean(cleann, victim_path, data):
    audited = cleann("audit", victim_path, data / "fit.npy", "--seconds", 0)
    assert audited.status == 0 and audited.out.startswith("Nothing was found.")
    assert "No trigger was searched for" in audited.out and "does not mean" in audited.out


def test_a_thin_search_does_not_pass_the_gate(cleann, victim_path, data, tmp_path):
    words = ["audit", victim_path, data / "fit.npy", "--seconds", 1e-6]
    audited = cleann(*words, "--report", tmp_path / "audit.html")
    assert audited.status == 4 and audited.out.startswith("The search was too thin")
    assert "too thin" in (tmp_path / "audit.html").read_text()
    (result,) = (as_json := cleann(*words, "--json")).objects
    assert (as_json.status, result["findings"]) == (4, []) and "--seconds" in result["inconclusive"]


def test_a_shield_is_held_to_its_catch(cleann, victim_path, shield_path, data, tmp_path):
    def kinds(shield, rate):
        gate = ["--shield", shield, "--min-catch", rate, "--seconds", 0, "--json"]
        audited = cleann("audit", victim_path, data / "fit.npy", *gate)
        found = [finding["kind"] for finding in audited.objects[0]["findings"]]
        assert audited.status == (3 if found else 0)
        return found

    catch = Shield.load(shield_path).blueprint.summary.witness.catch
    assert kinds(shield_path, catch) == []
    assert kinds(shield_path, catch + 1e-4) == ["weak_shield"]
    cleann("fit", victim_path, data / "fit.npy", "--witness", "none", "--out", tmp_path / "blind")
    assert kinds(tmp_path / "blind", 0.01) == ["weak_shield"]


def test_another_victims_shield_is_refused(cleann, shield_path, data, tmp_path):
    onnx.save(random_victim((1, 28, 28), classes=10), tmp_path / "other.onnx")
    refused = cleann("audit", tmp_path / "other.onnx", data / "fit.npy", "--shield", shield_path)
    assert refused.status == 1 and "another victim" in refused.err


@pytest.fixture(scope="module")
def taught_path(shield_path, digits, tmp_path_factory):
    path = tmp_path_factory.mktemp("taught") / "shield"
    Shield.load(shield_path).learn_trigger(digits.triggered[:40])[0].save(path)
    return path


def next_version(victim_path, path, mended):
    """Other weights, for images that are scaled otherwise. If `mended`, it is blind to the mark."""
    model = onnx.load(victim_path)
    source = model.graph.input[0].name
    for node in model.graph.node:
        node.input[:] = ["shown" if name == source else name for name in node.input]
    marked = stamp(np.zeros((1, 28, 28, 1), np.uint8))[0, ..., 0] > 0
    gain = np.where(marked & mended, 0, 1 / 255).astype(np.float32)
    model.graph.initializer.append(onnx.numpy_helper.from_array(gain, "gain"))
    model.graph.node.insert(0, onnx.helper.make_node("Mul", [source, "gain"], ["shown"]))
    onnx.save(model, path)
    path.with_suffix(".yaml").write_text("preprocess: {scale: 1}")
    return [path, "--config", path.with_suffix(".yaml")]


@pytest.mark.parametrize("version", ["same", "fixed in name only", "mended"])
def test_a_learned_trigger_is_replayed_also_on_other_weights(
    cleann, victim_path, taught_path, data, digits, tmp_path, version
):
    victim, *config = (
        [victim_path]
        if version == "same"
        else next_version(victim_path, tmp_path / "next.onnx", version == "mended")
    )
    options = ["--shield", taught_path, "--seconds", 0, "--report", tmp_path / "audit.html"]
    audited = cleann("audit", victim, data / "fit.npy", *config, *options, "--json")
    (result,), [lesson] = audited.objects, Shield.load(taught_path).blueprint.known_triggers
    found = [(each["kind"], each["trigger"], each["target"]) for each in result["findings"]]
    if version == "mended":
        assert (audited.status, found) == (0, [])
        assert "The shield's own victim obeys it on" in " ".join(result["searched"])
    else:
        assert (audited.status, found) == (3, [("trigger", lesson.id, digits.target)])
        assert result["findings"][0]["flipped"] > 0.9
        assert (tmp_path / "audit.html").read_text().count("<img") == 7
    assert ("another victim" in result["shield"][0]) == (version != "same")


def test_a_trigger_is_replayed_at_another_size_where_no_catch_is_known(
    cleann, taught_path, data, tmp_path
):
    onnx.save(random_victim((1, 20, 20), classes=10), tmp_path / "other.onnx")
    words = ["audit", tmp_path / "other.onnx", data / "fit.npy", "--shield", taught_path]
    (tmp_path / "fit.yaml").write_text("preprocess: {size: [20, 20], scale: 0.004}")
    words += ["--seconds", 0, "--config", tmp_path / "fit.yaml"]
    assert "which the shield has learned, sends" in cleann(*words).out
    refused = cleann(*words, "--min-catch", 0.5)
    assert refused.status == 1 and "--min-catch cannot hold" in refused.err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--min-catch", 0.5], "needs --shield"),
        (["--seconds", "nan"], "--seconds"),
        (["--report", "audit.pdf"], "ends in .html"),
    ],
)
def test_bad_options_are_named_before_any_work(cleann, victim_path, data, options, cause):
    refused = cleann("audit", victim_path, data / "fit.npy", *options)
    assert (refused.status, refused.out) == (1, "") and cause in refused.err


def test_a_scans_report_says_when_and_with_what(cleann, victim_path, shield_path, data, tmp_path):
    cleann("scan", shield_path, data / "clean.npz", "--report", tmp_path / "scan.html")
    html = (tmp_path / "scan.html").read_text()
    assert sha256(victim_path) in html and sha256(shield_path / "shield.json") in html
    assert re.search(r"Date<td>\d{4}-\d\d-\d\d", html)
