"""Find the `tritonserver` inside the `serve` extra, and lay out what it needs to run here."""

import os
import re
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from cleann_backend.errors import CleannError

_NEWEST_PYTHON = (3, 12)
"""nvidia-pytriton needs NumPy 1, and on any later Python onnx needs NumPy 2."""


def _home() -> Path:
    package = find_spec("pytriton")
    if package is None and sys.version_info[:2] > _NEWEST_PYTHON:
        raise CleannError(
            "The Triton that pip installs needs Python 3.11 or 3.12. Install "
            "'cleann-backend[serve]' there, or serve from NVIDIA's image."
        )
    if package is None or package.origin is None:
        raise CleannError("Triton is not installed: pip install 'cleann-backend[serve]'.")
    return Path(package.origin).parent / "tritonserver"


def binary() -> Path:
    return _home() / "bin" / "tritonserver"


def check() -> Path:
    """The program that runs a model in this interpreter's version, once it is known to start."""
    version = sysconfig.get_python_version()
    stub = _home() / "python_backend_stubs" / version / "triton_python_backend_stub"
    if not stub.exists():
        raise CleannError(f"The installed nvidia-pytriton cannot run Python {version}.")
    _check_libraries(stub, version)
    return stub


def link_backends(folder: Path) -> None:
    """Make `folder` a backend directory whose Python backend runs this interpreter's version."""
    stub, backend = check(), _home() / "backends" / "python"
    (folder / "python").mkdir(parents=True)
    for file in (stub, backend / "libtriton_python.so", backend / "triton_python_backend_utils.py"):
        (folder / "python" / file.name).symlink_to(file)


_RETURNING_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(4 << 20), "MALLOC_TRIM_THRESHOLD_": str(8 << 20)}
"""Or each of the server's threads keeps the large requests that it has freed."""


def environment() -> dict[str, str]:
    """The stub ignores PYTHONPATH: it takes its packages from the first `python3` on PATH."""
    libraries = _home().parents[1] / "nvidia_pytriton.libs"
    return {
        **_RETURNING_MEMORY,
        **os.environ,
        "PATH": _prepend("PATH", Path(sys.executable).parent),
        "LD_LIBRARY_PATH": _prepend(
            "LD_LIBRARY_PATH", sysconfig.get_config_var("LIBDIR"), libraries
        ),
    }


def _check_libraries(stub: Path, version: str) -> None:
    """Triton would wait for ever for a stub that the loader cannot start."""
    listing = environment() | {"LD_TRACE_LOADED_OBJECTS": "1"}
    traced = subprocess.run([stub], env=listing, capture_output=True, text=True, errors="replace")
    if missing := re.findall(r"(\S+) => not found", traced.stdout):
        raise CleannError(
            f"Triton's Python backend needs {', '.join(dict.fromkeys(missing))}, which this "
            f"machine lacks. On Debian or Ubuntu: apt-get install libpython{version}"
        )


def _prepend(variable: str, *folders: Path | str | None) -> str:
    return os.pathsep.join(str(entry) for entry in (*folders, os.environ.get(variable)) if entry)
