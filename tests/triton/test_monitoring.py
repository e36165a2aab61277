"""Metrics and the quarantine folder."""

import errno
import re
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from cleann_backend import Shield, Verdict
from cleann_backend.images.files import ImageFiles
from cleann_backend.triton.backend.quarantine import QuarantineWriter
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.deployment import Quarantine
from tests.triton.serving import agree, eventually
from tests.triton.test_alerts import RULES


def kept(folder):
    return [image for file in sorted(folder.glob("*.npy")) for image in np.load(file)]


@pytest.fixture(scope="module")
def no_disk(site, paper_shield_path, tmp_path_factory):
    """Its quarantine folder can never be made."""
    blocker = tmp_path_factory.mktemp("no_disk") / "file"
    blocker.touch()
    site.deploy(paper_shield_path, "no_disk", layout="fused", quarantine={"folder": blocker / "in"})
    return "no_disk"


def test_each_input_is_counted_once_and_no_repair_or_probe_is(
    site, deploy, shield_path, shield, batch
):
    deploy(shield_path, "counted")
    explained = shield.explain(batch)
    verdicts = explained.prediction.verdict
    with RemoteShield(site.url("counted")) as remote:
        remote.check_health()
        remote.predict(batch)

    def counted(name, by):
        return site.metric(name, "counted", by)

    suspects = Counter(map(str, explained.suspect[verdicts != 0]))
    eventually(lambda: counted("cleann_flagged_total", "suspect") == suspects)
    found = counted("cleann_verdicts_total", "verdict")
    assert found.pop("clean") - np.count_nonzero(verdicts == 0) in (0, 1)
    assert found == Counter(Verdict(v).name.lower() for v in verdicts if v)
    reasons = Counter(explained.prediction.reason[verdicts != 0].tolist())
    assert +counted("cleann_reasons_total", "reason") == reasons
    changed = np.count_nonzero(explained.prediction.label != explained.suspect)
    assert counted("cleann_changed_answers_total", "mode") == {"enforce": changed}
    assert 0 < changed <= counted("cleann_contradicted_total", "shield")["counted"]
    expected = shield.blueprint.summary.expected_fpr
    assert counted("cleann_expected_alarm_ratio", "shield")["counted"] == pytest.approx(expected)


def test_metrics_can_be_switched_off(site, deploy, shield_path, batch):
    deploy(shield_path, "silent", layout="fused", metrics=False)
    site.predict("silent", batch)
    time.sleep(1.5)
    assert 'model="silent"' in site.metrics_page()
    assert 'shield="silent"' not in site.metrics_page()


def test_the_quarantine_holds_flagged_inputs_as_readers_take_them(
    site, tuned, quarantine, shield, digits
):
    inputs = shield.prepare(np.concatenate([digits.clean[-4:], digits.triggered[-4:]]))
    verdicts = site.predict(tuned, inputs).verdict

    def present(images):
        return [any(np.array_equal(one, other) for other in images) for one in inputs]

    eventually(lambda: present(kept(quarantine)) == list(verdicts != 0))
    files = ImageFiles.find([quarantine], skip=pytest.fail)
    assert present(shield.prepare(files)) == list(verdicts != 0)
    assert verdicts.any()


def test_a_quarantine_that_cannot_be_written_fails_no_request(
    site, no_disk, paper_shield_path, batch
):
    explained = Shield.load(paper_shield_path).explain(batch)
    flagged = explained.prediction.verdict != 0
    for rounds in (1, 2):
        assert agree(site.predict(no_disk, batch), explained.prediction)
        lost = {no_disk: rounds * flagged.sum()}
        eventually(
            lambda lost=lost: site.metric("cleann_quarantine_dropped_total", no_disk) == lost
        )
    assert site.server.log().count("Flagged inputs are not being kept") == 1
    suspects = Counter(map(str, explained.suspect[flagged].repeat(2)))
    assert site.metric("cleann_flagged_total", no_disk, "suspect") == suspects


def test_the_quarantine_keeps_the_newest_within_its_size_and_spares_other_files(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(100_000))
    writer = QuarantineWriter(Quarantine(folder=tmp_path, max_megabytes=0.02))
    for number in range(20):
        writer.add(np.full((28, 28, 1), number, np.uint8))
        writer.flush()
        assert sum(file.stat().st_size for file in tmp_path.glob("*.npy")) <= 0.02 * 2**20
    assert [image[0, 0, 0] for image in kept(tmp_path)] == list(range(14, 20))
    assert kept(tmp_path)[0].dtype == np.float32
    assert (tmp_path / "notes.txt").exists()


def test_a_disk_that_fills_mid_write_leaves_no_torn_file(tmp_path, monkeypatch):
    def fill(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    writer = QuarantineWriter(Quarantine(folder=tmp_path))
    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", fill)
        writer.add(np.zeros((1, 4, 4), np.float32))
        writer.flush()
    assert (list(tmp_path.iterdir()), writer.dropped) == ([], 1)
    writer.add(np.ones((1, 4, 4), np.float32))
    writer.flush()
    assert len(kept(tmp_path)) == 1


def test_the_rules_name_only_metrics_that_the_server_has(site, no_disk, plain, batch):
    site.predict(no_disk, batch)
    named = set(re.findall(r"(?<![:\w])cleann_\w+", RULES.read_text()))
    eventually(lambda: named == set(re.findall(r"^cleann_\w+", site.metrics_page(), re.M)))
