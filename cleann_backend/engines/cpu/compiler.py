"""Numba's compiler, for loops outside the engine, with their code kept beside the kernels'."""

import atexit
import os
import shutil
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from cleann_backend.engines.cpu import cache as disk

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc"}}
"""Sums may be reordered, so that they can be vectorised. NaN and infinity keep their meaning."""
_PACKAGE = Path(__file__).parents[2]
_configuring = threading.Lock()


def compile_cached(function: Callable[..., Any], signature: Any) -> Callable[..., Any]:
    # A cache that is damaged, or has nowhere to lie, costs only the time to compile.
    with _configuring, suppress(Exception):
        config: Any = numba.config
        usual, config.CACHE_DIR = config.CACHE_DIR, str(_folder())
        try:
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        finally:
            config.CACHE_DIR = usual
    return numba.njit(signature, **_OPTIONS)(function)


@cache
def _folder() -> Path:
    """Numba reads one folder, and only if it may write there. It overlooks changed constants."""
    sources = [disk.digest(_PACKAGE / part) for part in ("analysis", "witness")]
    name = disk.entry("loops", sources, os.environ.get("NUMBA_BOUNDSCHECK"))
    choices = [folder / name for folder in disk.folders()]
    for folder in filter(os.path.isdir, choices):
        return folder if os.access(folder, os.W_OK) else _writable_copy(folder)
    for folder in choices:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            return folder
    raise OSError("no cache folder can be written")


def _writable_copy(folder: Path) -> Path:
    copy = Path(tempfile.mkdtemp(prefix="cleann-loops-"))
    atexit.register(shutil.rmtree, copy, ignore_errors=True)
    for file in folder.glob("*/*"):
        (copy / file.parent.name).mkdir(exist_ok=True)
        shutil.copyfile(file, copy / file.relative_to(folder))
    return copy
