"""`cleann serve`, the launcher behind it, and what a client is told when things are wrong."""

import ctypes.util
import os
import re
import signal
import socket
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import psutil
import pytest
from packaging.requirements import Requirement

from cleann_backend import CleannError, InputError
from cleann_backend.cli import run
from cleann_backend.engines.cpu import cache
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server, embedded
from tests.triton.bare import write_bare
from tests.triton.serving import PATIENCE, QUICK_START, eventually, gone, running

FREE_PORTS = ["--grpc-port=0", "--http-port=0", "--metrics-port=0"]


def serve(repository, *flags):
    command = [sys.executable, "-m", "cleann_backend.cli", "serve", repository, *FREE_PORTS]
    return subprocess.Popen(
        [*command, "--", *flags], stdout=subprocess.PIPE, text=True, start_new_session=True
    )


def ready_line(process):
    return next(line for line in process.stdout if line.startswith("Triton is ready"))


def test_serve_listens_on_loopback_and_leaves_nothing_after_ctrl_c(shield_path, tmp_path):
    export(shield_path, tmp_path, "signs", Deployment(layout="fused"))
    with serve(tmp_path) as process:
        try:
            address = re.search(r"grpc ([\d.:]+\d)", ready_line(process))[1]
            run(["health", f"grpc://{address}/signs", "--timeout", PATIENCE])
            triton, *stubs = psutil.Process(process.pid).children(recursive=True)
            hosts = [c.laddr.ip for c in triton.net_connections() if c.status == "LISTEN"]
            regions = [Path(m.path) for m in triton.memory_maps() if "/dev/shm/" in m.path]
        finally:
            os.killpg(process.pid, signal.SIGINT)
        process.communicate()
    assert process.returncode == 0
    assert [host.removeprefix("::ffff:") for host in hosts] == ["127.0.0.1"] * 3
    assert stubs and all(map(gone, [triton, *stubs]))
    assert regions and not any(region.exists() for region in regions)


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGTERM, 0), (signal.SIGKILL, -9)])
def test_triton_does_not_outlive_serve(tmp_path, stop, code):
    with serve(tmp_path) as process:
        ready_line(process)
        (triton,) = psutil.Process(process.pid).children()
        process.send_signal(stop)
        eventually(lambda: gone(triton))
    assert process.returncode == code


def test_serve_stops_on_a_signal_that_lands_on_another_of_its_threads(tmp_path):
    program = """if True:
        import signal, sys, threading
        from cleann_backend.cli import run
        def stop():
            sys.stdin.read()
            signal.pthread_kill(threading.get_ident(), signal.SIGTERM)
        threading.Thread(target=stop).start()
        run(sys.argv[1:])"""
    command = [sys.executable, "-c", program, "serve", tmp_path, *FREE_PORTS]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            ready_line(process)
            process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert process.returncode == 0


def test_a_flag_that_triton_does_not_know_fails_the_command(tmp_path):
    with serve(tmp_path, "--no-such-flag") as process:
        assert "Triton is ready" not in process.stdout.read()
    assert process.returncode == 1


def test_a_host_beyond_loopback_is_warned_of_before_anything_listens(tmp_path, capsys):
    with pytest.raises(InputError, match="not a folder"):
        run(["serve", tmp_path / "absent", "--host", "0.0.0.0"])
    assert "remote code execution" in capsys.readouterr().err


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError, match=f"http endpoint cannot use port {port}"):
            Server(tmp_path, http_port=port).__enter__()


def test_a_damaged_model_stops_the_start_and_is_named(shield_path, tmp_path):
    export(shield_path, tmp_path, "signs", Deployment(layout="fused"))
    (weights,) = tmp_path.rglob("*.safetensors")
    weights.write_bytes(weights.read_bytes()[:-1])
    with pytest.raises(CleannError, match=f"load 'signs'.*{weights.name} is damaged") as caught:
        Server(tmp_path, flags=[QUICK_START]).__enter__()
    assert ".py(" not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["signs", "http://127.0.0.1:1/a", "grpc://127.0.0.1/a", "grpc://127.0.0.1:x/a"]
)
def test_a_malformed_address_is_named(url):
    with pytest.raises(InputError, match="grpc://HOST:PORT/NAME"):
        RemoteShield(url)


def test_a_model_that_is_absent_or_no_shield_is_named(site, tuned):
    for model, message in [
        ("absent", "unknown model: 'absent'"),
        (site.stage(tuned, "aggregator"), "is not a shield"),
        (f"{tuned}_encoded", f"ask for {tuned}"),
    ]:
        with pytest.raises(CleannError, match=message):
            RemoteShield(site.url(model))


def test_a_server_that_is_not_there_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(CleannError, match=f"Triton at {address}"):
            run(["health", f"grpc://{address}/signs"])


@pytest.mark.parametrize("config", ['platform: "onnxruntime_onnx"', None])
def test_a_model_for_another_backend_is_named_with_a_remedy_that_works(
    victim_path, tmp_path, config
):
    folder = write_bare(tmp_path / "other", victim_path, None)
    if config:
        (folder / "config.pbtxt").write_text(config)
    with pytest.raises(InputError, match=r"other needs onnxruntime.*--model-control-mode=explicit"):
        run(["serve", tmp_path, *FREE_PORTS])
    with running(tmp_path, "--model-control-mode=explicit") as site:
        assert site.client.is_server_live()


def test_a_missing_libpython_is_named_before_triton_starts(tmp_path, monkeypatch):
    """The wheel's real stub for a Python that few machines still have."""
    if ctypes.util.find_library("python3.8"):
        pytest.skip("this machine has every libpython that the test could miss")
    monkeypatch.setattr(sysconfig, "get_python_version", lambda: "3.8")
    with pytest.raises(CleannError, match=r"libpython3\.8.*apt-get install libpython3\.8"):
        Server(tmp_path).__enter__()


def test_on_python_3_13_pip_is_not_sent_after_triton_and_serve_says_why(tmp_path, monkeypatch):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (triton,) = map(Requirement, project["optional-dependencies"]["serve"])
    wanted = [triton.marker.evaluate({"python_version": each}) for each in ("3.12", "3.13")]
    assert wanted == [True, False]
    monkeypatch.setattr(embedded, "find_spec", lambda _: None)
    monkeypatch.setattr(embedded, "_NEWEST_PYTHON", (3, 0))
    with pytest.raises(CleannError, match=r"needs Python 3\.11 or 3\.12"):
        run(["serve", tmp_path, *FREE_PORTS])


def test_after_warm_up_a_start_compiles_nothing(shield_path, tmp_path, monkeypatch):
    export(shield_path, tmp_path / "models", "signs")
    run(["warm-up", tmp_path / "models"])
    monkeypatch.setenv(cache.FOLDER_VARIABLE, str(tmp_path / "new kernels"))
    with running(tmp_path / "models"):
        assert not (tmp_path / "new kernels").exists()
