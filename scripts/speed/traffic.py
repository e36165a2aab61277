"""Latency under load. Each client sends one image, and the next when the answer has come."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from cleann_backend import Verdict
from cleann_backend.arrays import Array
from scripts.speed.bench import Bench
from scripts.speed.report import Finding, Table, duration
from scripts.speed.serving import BARE, ENSEMBLE, FUSED, MODELS, Serving
from scripts.speed.timing import require

CLIENTS = (1, 2, 4, 8, 16)
CLIENTS_UNDER_ATTACK = (1, 4)
ROUNDS = 4
FIGURES = ("Requests/s", "p50", "p99")


@dataclass(frozen=True)
class Load:
    model: str
    clients: int
    triggered: float = 0


def by_concurrency(bench: Bench) -> Iterator[Finding]:
    loads = [Load(model, clients) for model in MODELS for clients in CLIENTS]
    lines = [[load.model, load.clients, *figures] for load, figures in _measure(bench, loads)]
    yield Table("Latency against concurrency", ["Model", "Clients", *FIGURES], lines)


def under_attack(bench: Bench) -> Iterator[Finding]:
    loads = [
        Load(model, clients, triggered)
        for model in (ENSEMBLE, FUSED)
        for clients in CLIENTS_UNDER_ATTACK
        for triggered in (0, 0.1)
    ]
    lines = [
        [load.model, load.clients, f"{load.triggered:.0%}", *figures]
        for load, figures in _measure(bench, loads)
    ]
    header = ["Model", "Clients", "Triggered", *FIGURES]
    yield Table("Clean requests among triggered ones", header, lines)


def _measure(bench: Bench, loads: list[Load]) -> Iterator[tuple[Load, list[str]]]:
    seconds = bench.seconds / 2
    found = clean_latencies(bench.serving, bench.clean, bench.flagged, loads, seconds)
    for load, times in found.items():
        yield load, [f"{len(times) / seconds:.0f}", *map(duration, np.percentile(times, [50, 99]))]


def clean_latencies(
    serving: Serving,
    clean: Array,
    flagged: Array,
    loads: list[Load],
    seconds: float,
    rounds: int = ROUNDS,
) -> dict[Load, list[float]]:
    """The loads take turns, and each has `seconds` in all. Only the clean requests are counted."""
    inputs = {False: clean, True: flagged}
    latencies: dict[Load, list[float]] = {load: [] for load in loads}
    for turn in range(rounds):
        for load in loads:
            clients = [_Client(serving, inputs, load, [turn, n]) for n in range(load.clients)]
            with ThreadPoolExecutor(load.clients) as pool:
                for times in pool.map(lambda client: client.send_for(seconds / rounds), clients):
                    latencies[load] += times
    require(all(latencies.values()), "no clean request was sent, so give more --seconds")
    return latencies


class _Client:
    def __init__(
        self, serving: Serving, inputs: dict[bool, Array], load: Load, seed: list[int]
    ) -> None:
        self._load, self._rng = load, np.random.default_rng(seed)
        self._infer, self._inputs = serving.client(load.model), inputs

    def send_for(self, seconds: float) -> list[float]:
        """Returns the latency of each clean request."""
        latencies, deadline = [], time.perf_counter() + seconds
        while time.perf_counter() < deadline:
            triggered = self._rng.random() < self._load.triggered
            inputs = self._inputs[triggered]
            batch = inputs[self._rng.integers(len(inputs)), None]
            start = time.perf_counter()
            answer = self._infer(batch)
            if not triggered:
                latencies.append(time.perf_counter() - start)
            if self._load.model != BARE:
                flagged = answer.as_numpy("cleann_verdict").item() != Verdict.CLEAN
                require(flagged == triggered, "a verdict changed under load")
        return latencies
