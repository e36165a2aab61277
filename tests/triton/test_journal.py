"""Request IDs and the journal: on a real server, and when the folder or the disk is full."""

import json
import os
import resource
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from urllib.request import Request, urlopen

import numpy as np
import pytest
from tritonclient.utils import InferenceServerException

from cleann_backend.cli import run
from cleann_backend.triton.backend import journal
from cleann_backend.triton.backend.journal import Answers, JournalWriter
from cleann_backend.triton.deployment import Journal
from cleann_backend.triton.evidence.journal import JournalFolder
from tests.images.pictures import encode
from tests.triton.serving import agree, eventually


def lines_in(folder):
    """As a log shipper reads them."""
    texts = (file.read_bytes() for file in sorted(folder.glob("*.jsonl")))
    return [json.loads(line) for text in texts for line in text.split(b"\n")[:-1]]


def folders(root):
    return {name: {"folder": root / name} for name in ("quarantine", "journal")}


@pytest.mark.parametrize(
    ("layout", "drop_in"), [("ensemble", True), ("fused", True), ("fused", False)]
)
def test_every_input_is_recorded_with_its_requests_id(
    site,
    deploy,
    shield_path,
    shield,
    input_name,
    clean,
    attacked,
    digits,
    tmp_path,
    layout,
    drop_in,
):
    options = {"layout": layout, "drop_in": drop_in, "encoded": True, **folders(tmp_path)}
    generation = deploy(shield_path, "noted", **options).generation
    batch, began = np.concatenate([clean[:2], attacked[:1]]), datetime.now(UTC)
    told, senders = shield.explain(batch), {"grpc": 'über "gRPC"\n\x1b[2J', "http": "../by HTTP"}
    run(["health", site.url("noted"), "--timeout", 60])
    with ThreadPoolExecutor() as pool:  # So that Triton may join them into one batch.
        list(
            pool.map(lambda p: site.infer("noted", {input_name: batch}, None, *p), senders.items())
        )
    files = np.array([[encode(digits.triggered[0, ..., 0])]], object)
    site.infer("noted_encoded", {"encoded_image": files}, request_id="a file")

    eventually(lambda: sum(bool(e["request_id"]) for e in lines_in(tmp_path / "journal")) == 7)
    eventually(lambda: len(list(tmp_path.glob("quarantine/*.npy"))) == 3)
    lines = lines_in(tmp_path / "journal")
    for sender in senders.values():
        own = [line for line in lines if line["request_id"] == sender]
        column = {key: [line[key] for line in own] for key in own[0]}
        assert (column["row"], set(column["generation"])) == ([0, 1, 2], {generation})
        assert column["victim_label"] == told.suspect.tolist()
        assert column["served_label"] == column["shield_label"] == told.prediction.label.tolist()
        assert column["verdict"] == ["CLEAN", "CLEAN", "REPAIRED"]
        assert column["reason"] == told.prediction.reason.tolist()
        assert column["score"] == pytest.approx(told.prediction.score, rel=1e-2, abs=1e-3)
        assert [each > 0 for each in column["objection"]] == list(told.witness != told.suspect)
        assert began < datetime.fromisoformat(column["time"][0]) < datetime.now(UTC)
        assert column["file"][:2] == [None, None]
        assert np.array_equal(np.load(tmp_path / "quarantine" / own[2]["file"]), attacked[:1])
    kept = [json.loads(file.read_text()) for file in tmp_path.glob("quarantine/*.json")]
    assert sorted(each["request_id"] for each in kept) == sorted([*senders.values(), "a file"])
    assert not any(line["reason"] for line in lines if not line["request_id"])


def test_a_rejected_request_is_served_nothing_and_no_id_fails_a_request(
    site, deploy, shield_path, input_name, clean, attacked, tmp_path
):
    deploy(shield_path, "strict", layout="fused", reject="flagged", **folders(tmp_path))
    with pytest.raises(InferenceServerException, match="rejected"):
        site.infer("strict", {input_name: np.concatenate([clean[:1], attacked[:1]])})
    tensor = {"name": input_name, "shape": clean[:1].shape, "datatype": "FP32"}
    body = json.dumps({"id": "ID", "inputs": [tensor | {"data": clean[0].ravel().tolist()}]})
    for sender in b"no \xff text", b"long" * 5000:
        url = f"http://{site.server.addresses['http']}/v2/models/strict/infer"
        with urlopen(Request(url, body.encode().replace(b"ID", sender))) as answer:
            assert answer.status == 200
    eventually(lambda: len(lines_in(tmp_path / "journal")) == 4)
    lines = lines_in(tmp_path / "journal")
    assert [line["served_label"] is None for line in lines] == [True, True, False, False]
    assert [line["request_id"] for line in lines[2:]] == [r"no \xff text", "long" * 64]


def test_a_journal_that_cannot_be_written_fails_no_request_and_counts_its_losses(
    site, deploy, shield_path, shield, batch, tmp_path
):
    (tmp_path / "file").touch()
    deploy(shield_path, "unwritten", layout="fused", journal={"folder": tmp_path / "file" / "in"})
    assert agree(site.predict("unwritten", batch), shield.predict(batch))
    lost = {"unwritten": len(batch)}
    eventually(lambda: site.metric("cleann_journal_dropped_total", "unwritten") == lost)
    assert site.server.log().count("The journal is not being kept") == 1


def add(writer, sender, count=100):
    zeros, reasons = np.zeros(count, int), np.full(count, b"", object)
    ids, rows = np.full(count, sender, object), np.arange(count)
    writer.add(Answers(datetime.now(UTC), ids, rows, *[zeros] * 4, reasons, zeros, zeros), {})


def test_replicas_share_one_bound_and_the_oldest_lines_go(tmp_path):
    def replica(name):
        writer = JournalWriter(Journal(folder=tmp_path, max_megabytes=1), name)
        for number in range(60):
            add(writer, str(number))
            writer.flush()
            together.wait()
        return writer.dropped

    (tmp_path / "notes.txt").write_bytes(bytes(2 * 10**6))
    together = threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(replica, "abc")) == [0, 0, 0]
    assert 0.7 < sum(file.stat().st_size for file in tmp_path.glob("*.jsonl")) / 2**20 <= 1
    for name in "abc":
        kept = [int(e["request_id"]) for e in lines_in(tmp_path) if e["generation"] == name]
        assert kept == list(np.arange(kept[0], 60).repeat(100)) and kept[0] > 0
    assert (tmp_path / "notes.txt").exists()


def test_a_journal_smaller_than_one_write_keeps_the_newest_lines(tmp_path):
    writer = JournalWriter(Journal(folder=tmp_path, max_megabytes=0.02), "a")
    add(writer, "client", 1000), writer.flush()
    rows = [line["row"] for line in lines_in(tmp_path)]
    assert rows == list(range(1000 - len(rows), 1000)) and 70 < len(rows) < 110


def test_a_stuck_disk_holds_no_request_and_no_more_than_its_queue(tmp_path, monkeypatch):
    writer, append = JournalWriter(Journal(folder=tmp_path), "a"), JournalFolder.append
    stuck, freed = threading.Event(), threading.Event()
    monkeypatch.setattr(journal, "MOST_WAITING", 300)
    monkeypatch.setattr(JournalFolder, "append", lambda *a: (stuck.set(), freed.wait(), append(*a)))
    add(writer, "first")
    (flushing := threading.Thread(target=writer.flush)).start()
    stuck.wait()
    for _ in range(9):
        add(writer, "later")
    freed.set(), flushing.join(), writer.flush()
    assert (len(lines_in(tmp_path)), writer.dropped) == (300, 700)


def test_a_disk_that_fills_mid_write_leaves_no_torn_line(tmp_path):
    writer, limits = (
        JournalWriter(Journal(folder=tmp_path), "a"),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    add(writer, "before", 2), writer.flush(), add(writer, "lost")
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        writer.flush()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    add(writer, "after", 1), writer.flush()
    assert [line["request_id"] for line in lines_in(tmp_path)] == ["before", "before", "after"]
    assert writer.dropped == 100


def test_it_is_for_the_owner_and_group_alone(tmp_path):
    before = os.umask(0)
    try:
        add(writer := JournalWriter(Journal(folder=tmp_path / "journal"), "a"), "client")
        writer.flush()
    finally:
        os.umask(before)
    assert sorted(path.stat().st_mode & 0o777 for path in tmp_path.rglob("*")) == [0o660, 0o770]
