"""What a quarantine and a traffic sample keep when they are full, or the disk is."""

import errno
import hashlib
import os
import time
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

from cleann_backend.cli.support.outputs import write_output
from cleann_backend.images.files import ImageFiles
from cleann_backend.triton.backend.quarantine import EvidenceWriter
from cleann_backend.triton.deployment import Deployment, Quarantine, Sample
from cleann_backend.triton.evidence.folder import Answer, EvidenceFolder

ROOM = 100
MEGABYTES = ROOM * 1450 / 2**20
RANDOM = np.random.default_rng(0)


def answered(image, sender="", label=0, reason="dispute", changed=True):
    return image, Answer(
        time=datetime.now(UTC),
        request_id=sender,
        generation="0123456789ab",
        victim_label=label,
        shield_label=label + changed,
        served_label=label + changed,
        verdict="REPAIRED",
        reason=reason,
        sha256=hashlib.sha256(image.tobytes()).hexdigest(),
    )


def inputs(count, sender, classes=1, size=16, **answer):
    images = RANDOM.random((count, 1, size, size), np.float32)
    return [answered(image, sender, row % classes, **answer) for row, image in enumerate(images)]


def write(folder, *waves, megabytes=MEGABYTES):
    """Each wave comes from a process of its own, ten inputs at a time. Counts what is left."""
    for wave in waves:
        writer = EvidenceWriter.of_quarantine(Quarantine(folder=folder, max_megabytes=megabytes))
        for start in range(0, len(wave), 10):
            writer.add(wave[start : start + 10])
            writer.flush()
    assert sum(file.stat().st_size for file in folder.glob("flagged-*")) <= megabytes * 2**20
    entries = EvidenceFolder(folder, "flagged").entries()
    return Counter(entry.answer.request_id if entry.answer else "old" for entry in entries)


FLOODS = {
    "odd": (inputs(350, "junk", reason="noise", changed=False), 60),
    "odd and changed": (inputs(350, "junk", reason="noise"), 60),
    "odd, in every class": (inputs(350, "junk", classes=350, reason="patch"), 60),
    "copies of a contradiction": (inputs(1, "junk") * 350, 60),
    "a known attack on the same class": (inputs(350, "junk", reason="trigger"), 45),
    "contradictions like the attack's": (inputs(350, "junk"), 45),
    "contradictions in ten classes": (inputs(350, "junk", classes=10, reason="witness"), 20),
    "contradictions in every class": (inputs(350, "junk", classes=350, reason="witness"), 20),
}


@pytest.mark.parametrize("flood_first", [False, True])
@pytest.mark.parametrize(("flood", "least"), FLOODS.values(), ids=FLOODS)
def test_a_flood_of_junk_leaves_an_attack_its_room(tmp_path, flood, least, flood_first):
    waves = [inputs(60, "attack"), flood]
    kept = write(tmp_path, *waves[:: -1 if flood_first else 1])
    assert kept["attack"] >= least
    assert kept.total() >= ROOM - 5


def test_a_slow_attack_gathers_among_false_alarms_in_many_classes(tmp_path):
    traffic = inputs(400, "clean", classes=400)
    traffic[100::20] = inputs(15, "attack")
    assert write(tmp_path, traffic)["attack"] == 15


def test_a_crowd_gives_up_its_entries_of_days_ago_first(tmp_path, monkeypatch):
    with monkeypatch.context() as past:
        past.setattr(time, "time_ns", lambda: 10**18)
        write(tmp_path, inputs(ROOM, "former"))
    assert write(tmp_path, inputs(ROOM + 10, "latter")).keys() == {"latter"}


def test_a_flood_within_one_request_does_not_keep_an_attack_out_of_the_queue(tmp_path):
    writer = EvidenceWriter.of_quarantine(Quarantine(folder=tmp_path))
    writer.add(inputs(40, "junk", size=512, reason="noise") + inputs(5, "attack", size=512))
    writer.flush()
    kept = write(tmp_path, megabytes=256)
    assert kept["attack"] == 5
    assert 0 < writer.dropped == 40 - kept["junk"]


def test_files_of_earlier_releases_are_read_and_evicted_and_other_files_spared(tmp_path):
    for number in range(5):
        np.save(tmp_path / f"flagged-{number}-7-noise.npy", np.zeros((20, 1, 16, 16), np.float32))
    (tmp_path / "notes.txt").write_bytes(bytes(10**6))
    kept = write(tmp_path, inputs(60, "attack"))
    assert kept == {"attack": 60, "old": 2}
    assert len(ImageFiles.find([tmp_path], skip=pytest.fail)) == 60 + 2 * 20
    assert (tmp_path / "notes.txt").exists()


def test_what_a_killed_writer_left_is_cleared_once_it_is_old(tmp_path):
    old, young = tmp_path / "flagged-1-7-patch.json", tmp_path / ".flagged-2-7-patch.part"
    old.touch(), young.touch(), os.utime(old, (0, 0))
    assert write(tmp_path, inputs(1, "attack")) == {"attack": 1}
    assert young.exists() and not old.exists()


def test_integers_are_kept_as_floats_whatever_their_size(tmp_path):
    write(tmp_path, [answered(np.ones((size, 9, 1), np.uint8)) for size in (8, 9)])
    kept = [np.load(file) for file in sorted(tmp_path.glob("*.npy"))]
    assert [(each.shape[1], each.dtype) for each in kept] == [(8, np.float32), (9, np.float32)]


def test_a_disk_that_fills_mid_write_leaves_no_torn_file(tmp_path, monkeypatch):
    def fill(path, content):
        path.write_text("half")
        if path.suffix == ".part":
            raise OSError(errno.ENOSPC, "No space left on device")

    writer = EvidenceWriter.of_quarantine(Quarantine(folder=tmp_path))
    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", fill)
        writer.add(inputs(2, "lost"))
        writer.flush()
    assert (list(tmp_path.iterdir()), writer.dropped) == ([], 2)
    writer.add(inputs(1, "kept"))
    writer.flush()
    assert write(tmp_path) == {"kept": 1}


@pytest.fixture
def open_umask():
    before = os.umask(0)
    yield
    os.umask(before)


def modes(*paths):
    return {path.stat().st_mode & 0o7777 for path in paths}


@pytest.mark.usefixtures("open_umask")
def test_what_is_kept_is_for_the_owner_and_group_alone(tmp_path):
    quarantine = EvidenceWriter.of_quarantine(Quarantine(folder=tmp_path / "quarantine"))
    sample = EvidenceWriter.of_sample(Sample(folder=tmp_path / "sample"))
    for writer in quarantine, sample:
        writer.add(inputs(2, "client"))
        writer.flush()
    assert (modes(*tmp_path.iterdir()), modes(*tmp_path.glob("*/*"))) == ({0o770}, {0o660})


@pytest.mark.usefixtures("open_umask")
def test_a_report_or_a_picture_is_as_private(tmp_path):
    (picture := tmp_path / "trigger.png").touch()
    write_output(picture, b"the mean of four clients' images")
    assert modes(picture) == {0o660}


@pytest.mark.parametrize(
    ("before", "others", "after"), [(0o2755, 0, 0o2750), (0o755, 1, 0o755), (0o1777, 0, 0o1777)]
)
@pytest.mark.usefixtures("open_umask")
def test_what_a_release_left_open_is_closed_at_the_start(tmp_path, before, others, after):
    kept = [tmp_path / f"flagged-1-7-noise.{suffix}" for suffix in ("npy", "json")]
    notes = [tmp_path / "notes.txt"][:others]
    for file in *kept, *notes:
        file.touch(0o644)
    tmp_path.chmod(before)
    EvidenceWriter.of_quarantine(Quarantine(folder=tmp_path))
    assert (modes(tmp_path), modes(*kept)) == ({after}, {0o640})
    assert modes(*notes) <= {0o644}


def test_a_full_sample_holds_both_earlier_and_later_traffic(tmp_path):
    writer = EvidenceWriter.of_sample(Sample(folder=tmp_path, max_megabytes=MEGABYTES))
    for sender in ("earlier", "later"):
        writer.add(inputs(ROOM, sender, reason=""))
        writer.flush()
    kept = Counter(e.answer.request_id for e in EvidenceFolder(tmp_path, "sampled").entries())
    assert min(kept["earlier"], kept["later"]) > 20
    assert kept.total() < ROOM + 5


@pytest.mark.parametrize(
    ("quarantine", "sample", "words"),
    [
        ("kept", "kept", "apart"),
        ("kept", "kept/sample", "apart"),
        ("kept/flagged", "kept", "apart"),
        ("s3://bucket/kept", "sample", "bucket"),
    ],
)
def test_folders_that_cannot_serve_are_refused(quarantine, sample, words):
    with pytest.raises(ValueError, match=words):
        Deployment(quarantine={"folder": quarantine}, sample={"folder": sample})
