"""The served rows at real size. Each starts its own Triton, on two cores that clients share.

`shield` is a shield's folder, `victim` the file that it was fit on, and the images are pixels.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array
from scripts.speed.bench import Bench, judged
from scripts.speed.report import Row, against
from scripts.speed.serving import BARE, ENSEMBLE, Serving
from scripts.speed.timing import in_whole_passes, over_batches, pinned, require
from scripts.speed.traffic import Load, clean_latencies

MOST_PHOTOS = 128
CLIENTS, TRIGGERED = 4, 0.1
ROUNDS = 15
"""Many short turns, since one busy second of the machine's would otherwise set one side's p99."""


def against_victim(bench: Bench) -> Iterator[Row]:
    photos = bench.photos
    given = photos.shield_folder, photos.victim, photos.images("clean")
    yield ensemble_over_bare(*given, 2 * bench.seconds)
    yield p99_under_attack(*given, photos.images("triggered"), 8 * bench.seconds)


def ensemble_over_bare(shield: Path, victim: Path, clean: Array, seconds: float = 16) -> Row:
    """One client, one clean photograph at a time."""
    local = Shield.load(shield, threads=1)
    inputs = judged(local, local.prepare(clean[:MOST_PHOTOS]), flagged=False)
    with _serving(shield, victim, local) as serving:
        clients = [serving.client(model) for model in (ENSEMBLE, BARE)]
        ours, theirs = (infer(inputs[:8]).as_numpy(serving.spec.output.name) for infer in clients)
        require(np.allclose(ours, theirs, atol=1e-3), "the ensemble changed a clean answer")
        sides = [over_batches(each, inputs, 1) for each in clients]
        shielded, bare = in_whole_passes(sides, len(inputs), seconds, time.perf_counter)
    measure = "gRPC latency of the ensemble over the bare photo victim, two cores"
    return Row(measure, shielded / bare, against(shielded, bare), 1.35, 1.1)


def p99_under_attack(
    shield: Path, victim: Path, clean: Array, triggered: Array, seconds: float = 60
) -> Row:
    """Each client sends its next photograph when the last is answered."""
    local = Shield.load(shield, threads=1)
    passed = judged(local, local.prepare(clean[:MOST_PHOTOS]), flagged=False)
    flagged = judged(local, local.prepare(triggered[:MOST_PHOTOS]), flagged=True)
    loads = [Load(ENSEMBLE, CLIENTS, share) for share in (TRIGGERED, 0)]
    with _serving(shield, victim, local) as serving:
        found = clean_latencies(serving, passed, flagged, loads, seconds / 2, ROUNDS)
    attacked, quiet = (float(np.percentile(found[load], 99)) for load in loads)
    measure = "p99 of clean photos with a tenth of requests triggered, over none; four clients"
    return Row(measure, attacked / quiet, against(attacked, quiet), 1.5, 1.1)


@contextmanager
def _serving(shield: Path, victim: Path, local: Shield) -> Iterator[Serving]:
    with (
        TemporaryDirectory(prefix="cleann-speed-") as scratch,
        pinned(cores=2),
        Serving(Path(scratch, "models"), shield, victim, local.blueprint.victim.spec) as serving,
    ):
        yield serving
