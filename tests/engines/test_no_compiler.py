"""Without llvmlite, a shield says so once and gives the verdicts that it gave."""

import subprocess
import sys

import pytest

RUN = """
import sys
import numpy as np
{fault}
from cleann_backend import Shield
from tests.released.test_shields import FORMAT_2, assert_answers_as_recorded

for name in "dictionary", "pattern":
    shield = Shield.load(FORMAT_2 / "shields" / name, engine="{engine}")
    images = np.load(FORMAT_2 / "answers.npz")["images"]
    assert_answers_as_recorded(shield.predict(shield.prepare(images)), name)
"""
ABSENT = "sys.modules['llvmlite'] = None"


def warnings_of(fault, engine):
    code = RUN.format(fault=fault, engine=engine)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stderr.count("does without its kernels")


@pytest.mark.parametrize(
    "fault",
    [
        ABSENT,
        "import llvmlite.binding as llvm; llvm.create_mcjit_compiler = None",
    ],
    ids=["absent", "broken"],
)
def test_the_cpu_engine_warns_once_and_answers(fault):
    assert warnings_of(fault, "cpu") == 1


@pytest.mark.parametrize("engine", ["onnx", "numpy", "torch"])
def test_the_other_engines_need_no_compiler(engine):
    assert warnings_of(ABSENT, engine) == 0
