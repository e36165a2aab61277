"""The demo, and the other verbs on the server that it leaves ready to start."""

import contextlib
import doctest
import io
import re
import shutil
from importlib import import_module
from pathlib import Path

import pytest
from PIL import Image

import cleann_backend
from cleann_backend.cli import run
from cleann_backend.triton.repository import read_served
from cleann_backend.triton.server import Server

PACKAGE = Path(cleann_backend.__file__).parent
WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in file.read_text(encoding="utf-8")
]


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        run(["demo", "--out", folder])
    return folder, printed.getvalue()


@pytest.fixture(scope="module")
def url(demo):
    with Server(demo[0] / "models") as server:
        yield f"grpc://{server.grpc_address}/digits"


@pytest.fixture(scope="module")
def learned(demo):
    return read_served(demo[0] / "models" / "digits").shield


def test_the_demo_shows_an_attack_and_its_defeat(demo):
    folder, printed = demo

    def row(title):
        return [float(cell) for cell in re.search(rf"{title} +(\S+)% +(\S+)%", printed).groups()]

    bare, shielded = row("served their class")
    assert bare > 95 and shielded < 5
    assert re.search(r"Learned: trigger \w+, for class", printed)
    assert row("False alarms")[1] < 4
    assert row("True label recovered")[1] > 85
    with Image.open(folder / "demo.png") as picture:
        assert picture.format == "PNG"


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_docstrings_examples_hold(demo, module, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo[0], tmp_path / "demo"))
    failed, tried = doctest.testmod(import_module(module))
    assert tried and not failed


def test_the_demo_overwrites_nothing_but_its_own(cleann, tmp_path):
    (tmp_path / "victim.onnx").write_bytes(b"mine")
    assert cleann("demo", "--out", tmp_path).status == 1
    assert (tmp_path / "victim.onnx").read_bytes() == b"mine"


def test_evaluate_gives_the_same_figures_over_grpc(cleann, learned, url, data):
    sets = ["--clean", data / "clean", "--triggered", data / "triggered", "--target", 0]
    local, served = (cleann("evaluate", target, *sets) for target in (learned, url))
    assert served.status == 0
    assert served == local


def test_scan_gives_the_same_verdicts_over_grpc_and_a_report(cleann, learned, url, data, tmp_path):
    words = [data / "clean", data / "triggered", "--json"]
    local = cleann("scan", learned, *words).objects
    served = cleann("scan", url, *words, "--report", tmp_path / "page.html").objects
    assert served == [line | {"score": pytest.approx(line["score"], abs=1e-2)} for line in local]
    assert "<figcaption>Mask" in (tmp_path / "page.html").read_text()


def test_a_model_that_is_not_served_is_named(cleann, url, data):
    outcome = cleann("scan", f"{url}2", data / "clean")
    assert (outcome.status, outcome.out) == (1, "")
    assert "digits2" in outcome.err
