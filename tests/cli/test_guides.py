"""The manual's links lead somewhere, and the contributors' recipe for a score works."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_a_score_is_added_in_one_file_and_one_list(tmp_path):
    guide = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    package = shutil.copytree(ROOT / "cleann_backend", tmp_path / "cleann_backend")
    detectors = package / "analysis" / "detectors"
    (detectors / "glare.py").write_text(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    listing = (detectors / "__init__.py").read_text()
    listing = listing.replace("\nDETECTORS", "from .glare import Glare\nDETECTORS")
    (detectors / "__init__.py").write_text(listing.replace("Witness,\n)", "Witness, Glare)"))
    released = ROOT / "tests" / "released" / "format2"
    images = np.load(released / "answers.npz")["images"]
    grain = np.random.default_rng(0).integers(0, 128, (80, *images.shape[1:]), np.uint8)
    np.save(tmp_path / "fit.npy", grain)
    np.save(tmp_path / "bright.npy", grain[:1] + 40)
    (tmp_path / "fit.yaml").write_text("{scores: [glare], witness: none, fpr: 0.05}")
    victim = next((released / "originals").rglob("*.onnx"))

    def cleann(*words):
        command = [sys.executable, "-m", "cleann_backend.cli", *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    cleann("fit", victim, "fit.npy", "--config", "fit.yaml", "--out", "shield")
    answer = json.loads(cleann("scan", "shield", "bright.npy", "--json"))
    assert answer["reason"] == "glare" and "Check the lighting" in answer["advice"]
