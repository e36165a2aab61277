"""Measure what the journal costs a real Triton, and how fast `cleann incident` reads a large one.

The exit code is 1 if either is past its limit.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import cycle
from pathlib import Path

import numpy as np
import psutil
from msgspec import json
from tritonclient.grpc import InferenceServerClient, InferInput
from tritonclient.utils import np_to_triton_dtype

from cleann_backend import Shield
from cleann_backend.arrays import Array
from cleann_backend.images.files import ImageFiles
from cleann_backend.triton.evidence.journal import JournalFolder, Line, journal_files
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server

LEAST_THROUGHPUT, MOST_SECONDS, MOST_MEGABYTES = 0.98, 60, 500
STARTS = 6
"""Of the server, since two processes differ by a percent or two even if their work does not."""
MODELS, BATCHES = ("off", "on"), (1, 32)
REQUESTS_A_TURN, IMAGES, LINES_AT_ONCE = 10, 512, 50_000
NIGHT = timedelta(hours=10)


def throughputs(shield: Path, images: Array, layout: str, seconds: float) -> Iterator[bool]:
    """By CPU time, which counts the writer's thread whenever it runs, and no other program."""
    found: dict[int, list[tuple[float, float]]] = {size: [] for size in BATCHES}
    with tempfile.TemporaryDirectory() as scratch:
        repository, journal = Path(scratch, "models"), Path(scratch, "journal")
        export(shield, repository, "off", {"layout": layout})
        export(shield, repository, "on", {"layout": layout, "journal": {"folder": journal}})
        for _ in range(STARTS):
            with Server(repository) as server:
                for size in BATCHES:
                    found[size].append(_trial(server, images, size, seconds))
        if not journal_files(journal):
            sys.exit("No journal was written.")
    for size, trials in found.items():
        ratios, costs = np.array(trials).T
        print(
            f"{layout}, batch {size}: {ratios.mean():.3f} of the throughput without a journal, "
            f"with a standard error of {ratios.std(ddof=1) / STARTS**0.5:.3f}. "
            f"An input takes {1e6 * costs.mean():,.0f} microseconds of CPU.",
            flush=True,
        )
        yield ratios.mean() >= LEAST_THROUGHPUT


def _trial(server: Server, images: Array, size: int, seconds: float) -> tuple[float, float]:
    """The ratio, and the seconds that an input takes without a journal."""
    _send(server, images, size, seconds / 10)
    before = _cpu_seconds(server)
    sent = _send(server, images, size, seconds)
    off, on, shared = _cpu_seconds(server) - before
    return (off + shared / 2) / (on + shared / 2), (off + shared / 2) / sent


def _send(server: Server, images: Array, size: int, seconds: float) -> int:
    """The same requests to each model, in short turns. Gives how many inputs each got."""
    with InferenceServerClient(server.grpc_address) as client:
        name, requests = client.get_model_metadata(MODELS[0]).inputs[0].name, []
        for batch in np.split(images[: len(images) // size * size], len(images) // size):
            tensor = InferInput(name, list(batch.shape), np_to_triton_dtype(batch.dtype))
            requests.append([tensor.set_data_from_numpy(batch)])
        rng, batches, sent = np.random.default_rng(0), cycle(requests), 0
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            turn = [next(batches) for _ in range(REQUESTS_A_TURN)]
            for model in rng.permutation(MODELS).tolist():
                for request in turn:
                    client.infer(model, request, request_id=f"{sent:036}")
            sent += size * len(turn)
    time.sleep(0.6)  # For the last lines.
    return sent


def _cpu_seconds(server: Server) -> Array:
    """Of the model without a journal, of that with one, and of Triton and this client."""
    triton, totals = psutil.Process(server.pid), np.zeros(3)
    for process in psutil.Process(), triton, *triton.children():
        words = " ".join(process.cmdline())
        side = 0 if "/models/off" in words else 1 if "/models/on" in words else 2
        totals[side] += sum(process.cpu_times()[:2])
    return totals


def reading(shield: Path, classes: int, lines: int) -> Iterator[bool]:
    """The attack lasts all night, so that every file is read twice."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, model = Path(scratch, "journal"), Path(scratch, "models", "night")
        export(shield, model.parent, model.name, {"layout": "fused", "journal": {"folder": folder}})
        journal, encoder = JournalFolder(folder, 2**40), json.Encoder()
        for some in _night(lines, classes):
            journal.append(encoder.encode_lines(some))
        command = [sys.executable, "-m", "cleann_backend.cli", "incident", str(model), "--json"]
        with Path(scratch, "incident.json").open("wb") as printed:
            began = time.monotonic()
            page = ["--report", str(Path(scratch, "incident.html"))]
            process = subprocess.Popen([*command, *page], stdout=printed)
            _, status, usage = os.wait4(process.pid, 0)
            seconds, megabytes = time.monotonic() - began, usage.ru_maxrss * 1024 / 1e6
        with Path(scratch, "incident.json").open("rb") as printed:
            listed = sum(part.count(b"{") for part in iter(lambda: printed.read(2**20), b"")) - 2
        size = sum(file.stat().st_size for file in journal_files(folder))
    print(
        f"incident: {lines:,} lines of {size / lines:.0f} bytes in {seconds:.0f} s "
        f"({usage.ru_utime + usage.ru_stime:.0f} s of CPU) and {megabytes:.0f} MB, "
        f"listing {listed:,} inputs"
    )
    yield not status and listed > 0 and seconds < MOST_SECONDS and megabytes < MOST_MEGABYTES


def _night(count: int, classes: int) -> Iterator[list[Line]]:
    """1% of the inputs are false alarms, and 2% an attack on class 0."""
    rng, dusk = np.random.default_rng(0), datetime.now(UTC) - NIGHT
    for start in range(0, count, LINES_AT_ONCE):
        numbers, some = range(start, min(start + LINES_AT_ONCE, count)), []
        labels, draws = rng.integers(classes, size=len(numbers)), rng.random(len(numbers)).round(4)
        for number, label, draw in zip(numbers, labels.tolist(), draws.tolist(), strict=True):
            victim = 0 if draw < 0.02 else label
            verdict, reason = ("REPAIRED", "dispute") if draw < 0.03 else ("CLEAN", "")
            sender = dusk + NIGHT * (number / count), f"{number:036}", 0, "0123456789ab"
            some.append(Line(*sender, victim, label, label, verdict, reason, draw, 0.0, None))
        yield some


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shield", type=Path)
    parser.add_argument("images", type=Path, help="clean ones")
    parser.add_argument("--seconds", type=float, default=8, help="for each trial; 0 skips them")
    parser.add_argument("--lines", type=int, default=10_000_000, help="to read; 0 skips that")
    options = parser.parse_args()
    shield, files = Shield.load(options.shield), ImageFiles.find([options.images], print)
    images = shield.prepare(files.only(range(min(IMAGES, len(files)))))
    images = images[shield.predict(images).verdict == 0]  # Second looks would hide the cost.
    within: list[bool] = []
    for layout in ("fused", "ensemble") if options.seconds else ():
        within += throughputs(options.shield, images, layout, options.seconds)
    if options.lines:
        within += reading(options.shield, shield.blueprint.victim.spec.classes, options.lines)
    sys.exit(0 if all(within) else 1)


if __name__ == "__main__":
    main()
