"""`cleann serve`"""

import ipaddress
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cleann_backend.errors import CleannError

Port = Annotated[int, Option(min=0, max=65535, metavar="N", help="0 takes a free one.")]


def serve(
    repository: Annotated[Path, Argument(metavar="DIR", help="What `cleann export` wrote.")],
    flags: Annotated[
        list[str] | None, Argument(metavar="[-- TRITON FLAGS]", help="Passed on as they are.")
    ] = None,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    grpc_port: Port = 8001,
    http_port: Port = 8000,
    metrics_port: Port = 8002,
) -> None:
    """Run the real tritonserver in the foreground, until Ctrl-C."""
    from cleann_backend.triton.server import Server

    if not _is_loopback(host):
        print(
            f"cleann: warning: {host} is not loopback, and this Triton is old enough to have known "
            "remote code execution flaws. Serve other machines from a current NVIDIA image.",
            file=sys.stderr,
        )
    server = Server(
        repository,
        host=host,
        grpc_port=grpc_port,
        http_port=http_port,
        metrics_port=metrics_port,
        flags=flags or [],
        echo=True,
    )
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    with suppress(KeyboardInterrupt), server:
        endpoints = ", ".join(f"{kind} {address}" for kind, address in server.addresses.items())
        print(f"Triton is ready: {endpoints}. Ctrl-C stops it.", flush=True)
        if code := server.wait():
            raise CleannError(f"Triton stopped with code {code}: its log, above, says why.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
