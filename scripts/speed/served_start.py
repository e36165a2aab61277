"""The time from Triton's start until it is ready, for an ensemble and for the bare victim."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import cleann_backend
from cleann_backend.engines.cpu import cache
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server
from scripts.speed.bench import Bench
from scripts.speed.report import Row, against
from scripts.speed.serving import BARE, ENSEMBLE, write_bare_model
from scripts.speed.timing import pinned, require

STARTS = 3


def by_cache(bench: Bench) -> Iterator[Row]:
    yield from start_to_ready(bench.photos.shield_folder, bench.photos.victim)


def start_to_ready(shield: Path, victim: Path) -> list[Row]:
    """With the kernels compiled, as in the container, and on a machine that has none."""
    with TemporaryDirectory(prefix="cleann-speed-") as folder, pinned(cores=2):
        scratch = Path(folder)
        export(shield, scratch / ENSEMBLE, ENSEMBLE)
        write_bare_model(scratch / BARE / BARE, victim, load_blueprint(shield).victim.spec)
        with _no_kernels(scratch):
            cold = _start(scratch / ENSEMBLE)
            require(any(scratch.glob("kernels/*")), "the first start found compiled kernels")
            turns = [[_start(scratch / each) for each in (ENSEMBLE, BARE)] for _ in range(STARTS)]
    warm, bare = map(median, zip(*turns, strict=True))
    return [
        Row("Start to ready: the ensemble over the bare victim", warm / bare, against(warm, bare)),
        Row("The same, with no kernel compiled yet", cold / bare, against(cold, bare)),
    ]


@contextmanager
def _no_kernels(scratch: Path) -> Iterator[None]:
    """Hide each folder of the cache, one of which is inside the package."""
    package, copy = Path(cleann_backend.__file__).parent, scratch / "packages"
    shutil.copytree(package, copy / package.name, ignore=shutil.ignore_patterns("*.kernel"))
    folders = {"XDG_CACHE_HOME": str(scratch), cache.FOLDER_VARIABLE: str(scratch / "kernels")}
    # Triton's Python ignores PYTHONPATH, and looks first in the current folder.
    with patch.dict(os.environ, folders), chdir(copy):
        yield


def _start(repository: Path) -> float:
    start = time.perf_counter()
    with Server(repository):
        return time.perf_counter() - start
