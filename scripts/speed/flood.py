"""The whole server's peak memory while it is sent more photographs than it can take."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, NamedTuple

import psutil
from tritonclient.grpc import InferenceServerClient, InferenceServerException, InferInput

from cleann_backend.arrays import Array
from cleann_backend.triton.contract.stored import QUEUE_FULL
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server
from scripts.speed.bench import Bench
from scripts.speed.report import Finding, Row, Table
from scripts.speed.timing import require

NAME, POLL_SECONDS = "photos", 0.1


class Flood(NamedTuple):
    clients: int
    photos: int
    """In a request."""
    requests: int = 1
    """That each client sends, one after the other."""
    promised: bool = True
    """Whether it fits in the default queue, and is held to the floor."""

    def __str__(self) -> str:
        photos = "1 photograph" if self.photos == 1 else f"{self.photos} photographs"
        return f"{self.clients} clients with {photos} each"


FLOODS = Flood(16, 32), Flood(64, 1, requests=6), Flood(64, 32, promised=False)


def peak_memory(bench: Bench) -> Iterator[Finding]:
    lines = []
    for layout in "ensemble", "fused":
        for flood, idle, peak, after, refused in _floods(bench.photos, layout):
            lines.append([layout, flood, *(f"{x:.2f}" for x in (idle, peak, after)), refused])
            if layout == "ensemble" and flood.promised:
                require(not refused, f"{flood} were not all answered")
                yield Row(f"The server's peak memory, {flood}", peak, "", 1.5, 1, unit=" GB")
    header = ["Layout", "At once", "GB when idle", "At the peak", "Afterwards", "Requests refused"]
    yield Table("Memory under a flood", header, lines)


def _floods(
    photos: Bench, layout: Literal["ensemble", "fused"]
) -> Iterator[tuple[Flood, float, float, float, int]]:
    name = photos.shield.blueprint.victim.spec.input.name
    with TemporaryDirectory(prefix="cleann-speed-") as repository:
        export(photos.shield_folder, Path(repository), NAME, Deployment(layout=layout))
        with Server(Path(repository)) as server:
            idle = _gigabytes(server.pid)
            for flood in FLOODS:
                with ThreadPoolExecutor(flood.clients) as pool:
                    job = server.grpc_address, name, photos.clean[: flood.photos], flood.requests
                    sent, peak = [pool.submit(_send, *job) for _ in range(flood.clients)], idle
                    while wait(sent, POLL_SECONDS).not_done:
                        peak = max(peak, _gigabytes(server.pid))
                time.sleep(1)
                yield flood, idle, peak, _gigabytes(server.pid), sum(s.result() for s in sent)


def _send(address: str, name: str, batch: Array, requests: int) -> int:
    """How many were refused."""
    tensor, refused = InferInput(name, batch.shape, "FP32").set_data_from_numpy(batch), 0
    with InferenceServerClient(address) as client:
        for _ in range(requests):
            try:
                client.infer(NAME, [tensor], client_timeout=300)
            except InferenceServerException as error:
                require(QUEUE_FULL in str(error), f"a request failed: {error}")
                refused += 1
    return refused


def _gigabytes(pid: int) -> float:
    """Of the server and its stages, with shared pages counted once."""
    total, server = 0, psutil.Process(pid)
    for process in server, *server.children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_full_info().pss
    return total / 1e9
