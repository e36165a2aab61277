"""What a shield costs beside a victim on a GPU, and as much of that as a CPU can tell."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

from cleann_backend import Shield
from cleann_backend.arrays import Array
from cleann_backend.engines.providers import best_provider, by_name
from cleann_backend.engines.sessions import ort
from scripts.speed import bare_victim
from scripts.speed.bench import Bench, judged
from scripts.speed.report import Finding, Row, against
from scripts.speed.serving import BARE, ENSEMBLE, Serving
from scripts.speed.timing import Side, in_turns, in_whole_passes, over_batches, pinned, require

BATCH, BATCHES, CLIENTS = 32, 3, 4


def outside_the_graphs(bench: Bench) -> Iterator[Finding]:
    """A GPU shortens only the time inside ONNX Runtime, and pays for each call."""
    photos = bench.photos
    victim, calls = bare_victim.load(photos.victim), list[float]()
    inside = whole = bare = count = 0.0
    with pinned(cores=1), _timing_each_run(calls):
        shield = Shield.load(photos.shield_folder, engine="onnx", threads=1)
        clean = judged(shield, photos.clean[: (BATCHES + 1) * BATCH], flagged=False)
        for batch in np.split(clean := clean[: BATCHES * BATCH], BATCHES):
            calls.clear()
            whole += _seconds(partial(shield.predict, batch))
            inside, count = inside + sum(calls), count + len(calls)
            bare += sum(_seconds(partial(victim, image[None])) for image in batch)
    measure = f"Calls into ONNX Runtime for {BATCH} clean photographs, `onnx` engine"
    yield Row(measure, count / BATCHES, "", 8, 4, unit="")
    outside, bare = (whole - inside) / len(clean), bare / len(clean)
    measure = "Time outside those calls, over the photo victim's"
    yield Row(measure, 100 * outside / bare, against(outside, bare), 2, 1, unit="%")


def beside_resnet(bench: Bench) -> Iterator[Finding]:
    """By the wall clock, since a GPU's time is not the process's."""
    folder, path = bench.resnet
    shield, device = Shield.load(folder, providers=bench.providers), best_provider(bench.providers)
    victim = bare_victim.load(path, list(by_name(bench.providers).items()))
    images = shield.prepare(bench.photos.images("clean")[: (BATCHES + 1) * BATCH])
    clean = judged(shield, images, flagged=False)[: BATCHES * BATCH]
    same = shield.predict(clean[:BATCH]).label == victim(clean[:BATCH]).argmax(axis=1)
    require(same.mean() > 0.9, "the shield changed the victim's answers on clean inputs")
    sides = [over_batches(each, clean, BATCH) for each in (shield.predict, victim)]
    shielded, bare = _once_planned(sides, BATCHES, bench.seconds)
    measure = f"On {device}: `predict` over ResNet-50, batch {BATCH}"
    yield Row(measure, shielded / bare, against(shielded, bare), 1.6, 1.25)
    for size, inputs, words in (
        (BATCH, images, "with the false alarms left in"),
        (1, clean, "batch 1"),
    ):
        sides = [over_batches(each, inputs, size) for each in (shield.predict, victim)]
        shielded, bare = _once_planned(sides, len(inputs) // size, bench.seconds)
        yield Row(f"The same, {words}", shielded / bare, against(shielded, bare))

    spec = shield.blueprint.victim.spec
    with Serving(bench.scratch / "device", folder, path, spec, bench.providers) as serving:
        crowds = [[serving.client(model) for _ in range(CLIENTS)] for model in (ENSEMBLE, BARE)]
        sides = [partial(_all_at_once, clients, clean) for clients in crowds]
        shielded, bare = in_turns(sides, 2 * bench.seconds)
    measure = f"On {device}: images a second through Triton, over the bare ResNet-50's"
    yield Row(measure, bare / shielded, against(bare, shielded), 0.5, 0.8, higher_is_better=True)


def _once_planned(sides: list[Side], count: int, seconds: float) -> list[float]:
    """The first pass is not timed, since CUDA plans for each new size of batch."""
    in_whole_passes(sides, count, 0)
    return in_whole_passes(sides, count, seconds, time.perf_counter)


def _all_at_once(clients: list[Callable[[Array], object]], images: Array) -> None:
    with ThreadPoolExecutor(len(clients)) as pool:
        list(pool.map(lambda infer: list(map(infer, np.split(images, BATCHES))), clients))


def _seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


@contextmanager
def _timing_each_run(seconds: list[float]) -> Iterator[None]:
    real = ort.InferenceSession.run

    def run(*given: Any) -> Any:
        start = time.process_time()
        outputs = real(*given)
        seconds.append(time.process_time() - start)
        return outputs

    with patch.object(ort.InferenceSession, "run", run):
        yield
