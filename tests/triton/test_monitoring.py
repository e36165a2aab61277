"""Metrics and the quarantine folder."""

import time
from collections import Counter

import numpy as np
import pytest

from cleann_backend import Shield, Verdict
from cleann_backend.images.files import ImageFiles
from cleann_backend.triton.client import RemoteShield
from tests.triton.serving import agree, eventually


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
