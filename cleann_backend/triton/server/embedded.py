"""Find the `tritonserver` inside the `serve` extra, and lay out what it needs to run here."""

import os
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

from cleann_backend.errors import CleannError


def _home() -> Path:
    package = find_spec("pytriton")
    if package is None or package.origin is None:
        raise CleannError("Triton is not installed: pip install 'cleann-backend[serve]'.")
    return Path(package.origin).parent / "tritonserver"


def binary() -> Path:
    return _home() / "bin" / "tritonserver"


def link_backends(folder: Path) -> None:
    """Make `folder` a backend directory whose Python backend runs this interpreter's version."""
    home, version = _home(), sysconfig.get_python_version()
    stub = home / "python_backend_stubs" / version / "triton_python_backend_stub"
    if not stub.exists():
        raise CleannError(f"The installed nvidia-pytriton cannot run Python {version}.")
    backend = home / "backends" / "python"
    (folder / "python").mkdir(parents=True)
    for file in (stub, backend / "libtriton_python.so", backend / "triton_python_backend_utils.py"):
        (folder / "python" / file.name).symlink_to(file)


def environment() -> dict[str, str]:
    """The stub ignores PYTHONPATH: it takes its packages from the first `python3` on PATH."""
    libraries = _home().parents[1] / "nvidia_pytriton.libs"
    return {
        **os.environ,
        "PATH": _prepend("PATH", Path(sys.executable).parent),
        "LD_LIBRARY_PATH": _prepend(
            "LD_LIBRARY_PATH", sysconfig.get_config_var("LIBDIR"), libraries
        ),
    }


def _prepend(variable: str, *folders: Path | str | None) -> str:
    return os.pathsep.join(str(entry) for entry in (*folders, os.environ.get(variable)) if entry)
