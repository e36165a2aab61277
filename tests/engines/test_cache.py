"""Compiled code is kept, can be moved and shared, and is never trusted when damaged or stale."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cleann_backend
from cleann_backend.engines.cpu import cache

RUN = """
import os, sys
import numpy as np
from cleann_backend.analysis.calibration import _highest
from cleann_backend.engines import make_engine

if "read-only" in sys.argv:  # Permissions do not bind root.
    os.access = lambda *_: False
engine, ones = make_engine("cpu"), np.ones((1, 1), np.float32)
print(_highest(engine, 5 * ones, ones[0], ones[0], ones).item())
print(engine.affine(np.full((1, 2), 0.1))([[10, 20]]).item())
print("loaded" if _highest.loop.stats.cache_hits else "compiled")
"""


@pytest.fixture
def folders(monkeypatch, tmp_path):
    """Permissions do not bind root, so the first is a folder that cannot exist."""
    paths = [Path(os.devnull) / "cache", tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(cache, "folders", lambda: paths)
    return paths


def kept(root):
    return {path.name: path.stat().st_ino for path in root.rglob("*.kernel")}


def test_a_cache_can_be_moved_or_read_only_and_is_not_trusted_when_stale_or_damaged(tmp_path):
    def run(folder, *words):
        variables = {
            "PYTHONPATH": tmp_path,
            "XDG_CACHE_HOME": tmp_path,
            cache.FOLDER_VARIABLE: folder,
        }
        environment = os.environ | {name: str(path) for name, path in variables.items()}
        command = [sys.executable, "-c", RUN, *words]
        *answers, how = subprocess.check_output(
            command, cwd=tmp_path, env=environment, text=True
        ).split()
        assert answers == ["4.0", "3.0"]
        return how

    built, moved = tmp_path / "built", tmp_path / "moved"
    package, unbuilt = Path(cleann_backend.__file__).parent, shutil.ignore_patterns("__pycache__")
    shutil.copytree(package, tmp_path / "cleann_backend", ignore=unbuilt)
    assert run(built) == "compiled"

    shutil.copytree(built, moved, copy_function=shutil.copy)
    before = kept(moved)
    assert run(moved, "read-only") == "loaded"
    assert len(before) == 1 and kept(moved) == before

    next(moved.rglob("*.nbc")).write_bytes(b"damaged")
    assert run(moved) == "compiled"
    with (tmp_path / "cleann_backend/analysis/algebra/outliers.py").open("a") as source:
        source.write("TINY = 1e-9\n")
    assert run(built) == "compiled"


def test_the_first_folder_that_can_be_written_takes_it_and_any_is_read(folders):
    cache.write("sum", b"code")
    assert [path.name for path in folders[1].iterdir()] == ["sum.kernel"]
    folders[1].rename(folders[2])
    assert (cache.read("sum"), cache.read("product")) == (b"code", None)


@pytest.mark.parametrize("damage", [lambda _: b"", lambda b: b[:-1], lambda b: b[:-1] + b"!"])
def test_a_damaged_file_is_not_read_and_is_replaced(folders, damage):
    cache.write("sum", b"code")
    path = folders[1] / "sum.kernel"
    path.write_bytes(damage(path.read_bytes()))
    assert cache.read("sum") is None
    cache.write("sum", b"code")
    assert cache.read("sum") == b"code"


def test_a_file_under_another_name_is_not_read(folders):
    cache.write("sum", b"code")
    (folders[1] / "sum.kernel").rename(folders[1] / "product.kernel")
    assert cache.read("product") is None


def test_nowhere_to_write_is_no_error(folders):
    del folders[1:]
    cache.write("sum", b"code")
    assert cache.read("sum") is None


def test_the_named_folder_comes_first(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert cache.folders()[0] == tmp_path
