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
import numpy as np
from cleann_backend.engines import make_engine
from cleann_backend.engines.cpu import jit

compiled, real = [], jit._compile
jit._compile = lambda traced: compiled.append(traced) or real(traced)
print(make_engine("cpu").affine(np.full((1, 2), 0.1))(np.array([[10, 20]])).item())
print("compiled" if compiled else "loaded")
"""


@pytest.fixture
def folders(monkeypatch, tmp_path):
    """Permissions do not bind root, so the first is a folder that cannot exist."""
    paths = [Path(os.devnull) / "cache", tmp_path / "first", tmp_path / "second"]
    monkeypatch.setattr(cache, "folders", lambda: paths)
    return paths


def kept(root):
    return {path.name: path.stat().st_ino for path in root.rglob("*.kernel")}


def test_a_cache_can_be_moved_and_is_not_trusted_when_stale_or_damaged(tmp_path):
    def run(folder):
        variables = {
            "PYTHONPATH": tmp_path,
            "XDG_CACHE_HOME": tmp_path,
            cache.FOLDER_VARIABLE: folder,
        }
        environment = os.environ | {name: str(path) for name, path in variables.items()}
        command = [sys.executable, "-c", RUN]
        *answers, how = subprocess.check_output(
            command, cwd=tmp_path, env=environment, text=True
        ).split()
        assert answers == ["3.0"]
        return how

    built, moved = tmp_path / "built", tmp_path / "moved"
    package, unbuilt = Path(cleann_backend.__file__).parent, shutil.ignore_patterns("__pycache__")
    shutil.copytree(package, tmp_path / "cleann_backend", ignore=unbuilt)
    assert run(built) == "compiled"

    shutil.copytree(built, moved, copy_function=shutil.copy)
    before = kept(moved)
    assert run(moved) == "loaded"
    assert before and kept(moved) == before

    next(moved.rglob("*.kernel")).write_bytes(b"damaged")
    assert run(moved) == "compiled"
    with (tmp_path / "cleann_backend/engines/cpu/layout.py").open("a") as source:
        source.write("UNUSED = 1\n")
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
