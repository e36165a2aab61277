"""Shares the tests among workers, and skips those whose programs this machine lacks."""

import gc
import os
import shutil
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
ONE_WORKER = {"triton", "fpga", "cli", "attacks"}
"""Folders whose tests share slow fixtures. Elsewhere, each file goes to one worker."""
SLOWEST = ("triton", "fpga", "shield-test_fit.py", "cli", "attacks", "victim-test_end_to_end.py")
"""These groups start first, so that no worker is left alone with one at the end."""


def pytest_addoption(parser):
    parser.addoption("--skip-none", action="store_true", help="fail where a program is missing")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*programs): skip the test without these programs")
    tools = TESTS.parent / ".tools" / "bin"
    os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], "/usr/sbin", str(tools)])


def pytest_collection_finish():
    """Full collections would otherwise walk all of torch, time and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def group_of(item):
    path = Path(item.nodeid.partition("::")[0])
    return path.parent.name if path.parent.name in ONE_WORKER else "-".join(path.parts[1:])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    ranks = {group: rank for rank, group in enumerate(SLOWEST)}
    items.sort(key=lambda item: ranks.get(group_of(item), len(ranks)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of(item)))
        programs = [program for mark in item.iter_markers("needs") for program in mark.args]
        if group_of(item) == "fpga":
            programs.append(os.environ.get("CXX", "g++"))
        missing = [program for program in programs if not shutil.which(program)]
        if missing and not config.getoption("--skip-none"):
            item.add_marker(pytest.mark.skip(f"needs {', '.join(missing)}"))
