"""Start and stop the real `tritonserver` on a model repository."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from cleann_backend.errors import CleannError, InputError
from cleann_backend.triton.server import embedded
from cleann_backend.triton.server.backends import check_backends

_STOP_SECONDS = 45
"""Triton gives requests in flight 30 seconds before it gives up on them."""


class Server:
    """A `tritonserver` process, ready on entering a `with` block and stopped on leaving it.

    `RemoteShield` has an example.

    Parameters
    ----------
    repository
        The model repository's folder.
    host, grpc_port, http_port, metrics_port
        Where to listen. A port of 0 means a free one.
    flags
        These go to Triton as they are.
    echo
        Send Triton's log to this process's own streams, and do not keep it for `log()`.
    timeout
        Seconds to wait for every model to be ready.
    """

    def __init__(
        self,
        repository: str | Path,
        *,
        host: str = "127.0.0.1",
        grpc_port: int = 0,
        http_port: int = 0,
        metrics_port: int = 0,
        flags: Sequence[str] = (),
        echo: bool = False,
        timeout: float = 600,
    ) -> None:
        self._repository = Path(repository).absolute()
        if not self._repository.is_dir():
            raise InputError(f"{repository} is not a folder: write it with `cleann export`.")
        self._host, self._flags = _numeric(host), list(flags)
        self._echo, self._timeout = echo, timeout
        self._ports = {"grpc": grpc_port, "http": http_port, "metrics": metrics_port}
        self._cleanup = ExitStack()

    @property
    def grpc_address(self) -> str:
        return self.addresses["grpc"]

    @property
    def http_address(self) -> str:
        return self.addresses["http"]

    @property
    def metrics_address(self) -> str:
        return self.addresses["metrics"]

    @property
    def addresses(self) -> dict[str, str]:
        """HOST:PORT of each endpoint that the flags leave on."""
        return {kind: f"{self._bracketed_host}:{port}" for kind, port in self._endpoints().items()}

    @property
    def pid(self) -> int:
        return self._process.pid

    def __enter__(self) -> Self:
        try:
            self._start()
            self._wait_until_ready()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def wait(self) -> int:
        """Block until Triton exits, and give its exit code."""
        # A signal that lands on another thread would never end a blocking wait.
        while (code := self._process.poll()) is None:
            time.sleep(0.1)
        return code

    def log(self) -> str:
        return (self._scratch / "log").read_text(errors="replace")

    @property
    def _bracketed_host(self) -> str:
        return f"[{self._host}]" if ":" in self._host else self._host

    def _endpoints(self) -> dict[str, int]:
        off = re.findall(r"--allow-(\w+)[= ](?:false|off|0)\b", " ".join(self._flags).lower())
        return {kind: port for kind, port in self._ports.items() if kind not in off}

    def _start(self) -> None:
        check_backends(self._repository, self._flags)
        self._ports |= _claim_ports(self._host, self._endpoints())
        scratch = tempfile.TemporaryDirectory(prefix="cleann-triton-")
        self._scratch = Path(self._cleanup.enter_context(scratch))
        embedded.link_backends(self._scratch / "backends")
        log = self._cleanup.enter_context((self._scratch / "log").open("wb"))
        sink = None if self._echo else log
        self._process = subprocess.Popen(
            [*_dying_with_parent(), *self._command()],
            env=embedded.environment(),
            stdin=subprocess.DEVNULL,
            stdout=sink,
            stderr=sink,
        )
        self._cleanup.callback(self._stop)

    def _command(self) -> list[str]:
        command = [
            str(embedded.binary()),
            f"--model-repository={self._repository}",
            f"--backend-directory={self._scratch / 'backends'}",
            f"--backend-config=python,shm-region-prefix-name={self._scratch.name}",
        ]
        for kind, port in self._endpoints().items():
            scheme = "ipv6:" if ":" in self._host and kind != "grpc" else ""
            command += [f"--{kind}-address={scheme}{self._bracketed_host}", f"--{kind}-port={port}"]
        return command + self._flags

    def _wait_until_ready(self) -> None:
        """Triton opens its ports once its models have loaded, which holds under TLS too."""
        deadline = time.monotonic() + self._timeout
        while not all(_listening(self._host, port) for port in self._endpoints().values()):
            if self._process.poll() is not None:
                raise CleannError(f"Triton did not start: {self._reason()}")
            if time.monotonic() > deadline:
                raise CleannError(f"Triton was not ready after {self._timeout:g} seconds.")
            time.sleep(0.05)

    def _reason(self) -> str:
        if self._echo:
            return "its log, above, says why."
        log = self.log()
        # Each model that failed, without its traceback.
        failures = re.findall(r'\] "(failed to load .*?)(?:\\n\\nAt:.*)?"$', log, re.MULTILINE)
        return "\n".join(failures) or log[-2000:]

    def _stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_STOP_SECONDS)
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._process.kill()
            self._process.wait()
            _end_stubs(self._scratch)
            # A killed Triton leaves its shared memory behind.
            for region in Path("/dev/shm").glob(f"{self._scratch.name}*"):
                region.unlink(missing_ok=True)


def _end_stubs(scratch: Path) -> None:
    """Those of a killed Triton may never notice. Only ours were started from `scratch`."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (process / "cmdline").read_bytes().startswith(bytes(scratch) + b"/"):
                os.kill(int(process.name), signal.SIGKILL)


def _dying_with_parent() -> list[str]:
    """A prefix that stops Triton if we are killed. Linux ties it to the thread that started it."""
    if threading.current_thread() is threading.main_thread() and shutil.which("setpriv"):
        return ["setpriv", "--pdeathsig", "TERM"]
    return []


def _numeric(host: str) -> str:
    """Triton's HTTP endpoints take no host names."""
    try:
        return host if ":" in host else socket.gethostbyname(host)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{host!r} is not an address of this machine.") from error


def _claim_ports(host: str, wanted: dict[str, int]) -> dict[str, int]:
    """Bind all at once, so that no two are equal and another server is never taken for ours."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    ports = {}
    with ExitStack() as held:
        for kind, port in wanted.items():
            try:
                listener = held.enter_context(socket.create_server((host, port), family=family))
            except (OSError, OverflowError) as error:
                raise InputError(f"The {kind} endpoint cannot use port {port}: {error}") from error
            ports[kind] = listener.getsockname()[1]
    return ports


def _listening(host: str, port: int) -> bool:
    try:
        socket.create_connection((host, port), timeout=1).close()
    except OSError:
        return False
    return True
