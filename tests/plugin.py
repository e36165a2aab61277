"""Shares the tests among workers, and skips those whose programs this machine lacks."""

import os
import shutil
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
ONE_WORKER = {"triton", "fpga", "cli", "attacks"}
"""Folders whose tests share slow fixtures. Elsewhere, each file goes to one worker."""


def pytest_addoption(parser):
    parser.addoption("--skip-none", action="store_true", help="fail where a program is missing")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(*programs): skip the test without these programs")
    tools = TESTS.parent / ".tools" / "bin"
    os.environ["PATH"] = os.pathsep.join([os.environ["PATH"], "/usr/sbin", str(tools)])


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        path = Path(item.nodeid.partition("::")[0])
        group = path.parent.name if path.parent.name in ONE_WORKER else "-".join(path.parts[1:])
        item.add_marker(pytest.mark.xdist_group(group))
        programs = [program for mark in item.iter_markers("needs") for program in mark.args]
        if path.parent.name == "fpga":
            programs.append(os.environ.get("CXX", "g++"))
        missing = [program for program in programs if not shutil.which(program)]
        if missing and not config.getoption("--skip-none"):
            item.add_marker(pytest.mark.skip(f"needs {', '.join(missing)}"))
