"""The C++ test bench under sanitizers, and the build flow as far as it goes without Vivado."""

import re
import subprocess
from pathlib import Path

import pytest

from cleann_backend.engines import protocol
from cleann_backend.engines.fpga import geometry
from tests.fpga.boards import ROOT, SMALL

TOOL = f'tclsh "{Path(__file__).with_name("dry_run.tcl")}"'


def make(out, *arguments):
    command = ["make", "-s", "-C", ROOT / "fpga", f"OUT={out}", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def dry_run(out, *arguments):
    return make(out, f"HLS={TOOL}", f"VIVADO={TOOL}", *arguments)


@pytest.mark.parametrize(
    "sizes", [(), SMALL, ("PE=1", "SIMD=32", "MAX_ROWS=300")], ids=["default", "small", "wide"]
)
def test_the_test_bench_passes_under_sanitizers(tmp_path, sizes):
    result = make(tmp_path, "testbench", *sizes)
    assert result.returncode == 0, result.stdout + result.stderr
    assert "ok: a dictionary larger than the store streams" in result.stdout


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (geometry, "GROUP"),
        (geometry, "INTERLEAVE"),
        (geometry, "CHUNK_TILES"),
        (protocol, "DEPENDENT"),
    ],
)
def test_python_and_the_hls_sources_agree_on_a_constant(module, name):
    sources = "".join(path.read_text() for path in (ROOT / "fpga/hls").glob("*.hpp"))
    assert float(re.search(rf" {name} = ([\de.-]+)f?;", sources)[1]) == getattr(module, name)


@pytest.mark.needs("tclsh")
@pytest.mark.parametrize(
    ("board", "part"), [("kv260", "xck26-sfvc784-2LV-c"), ("zcu104", "xczu7ev-ffvc1156-2-e")]
)
def test_one_command_takes_the_tcl_from_hls_to_an_overlay(tmp_path, board, part):
    result = dry_run(tmp_path, f"BOARD={board}", "PE=4", "CLOCK_MHZ=250")
    assert result.returncode == 0, result.stderr
    steps = [
        "-DCLEANN_PE=4",
        f"set_part {part}",
        "create_clock -period 4.0",
        "csim_design",
        "csynth_design",
        "cosim_design",
        "export_design",
        f"-part {part}",
        "PL0_REF_CTRL__SRCSEL IOPLL",
        "validate_bd_design",
        "write_bitstream",
    ]
    places = [result.stdout.index(step) for step in steps]
    assert places == sorted(places)
    assert sorted(path.name for path in tmp_path.glob("cleann.*")) == ["cleann.bit", "cleann.hwh"]


@pytest.mark.needs("tclsh")
@pytest.mark.parametrize(
    ("setting", "message"), [("SLACK=-0.2", "lower CLOCK_MHZ"), ("BOARD=z2", "kv260 zcu104")]
)
def test_a_build_that_fails_leaves_no_overlay(tmp_path, setting, message):
    result = dry_run(tmp_path, setting)
    assert result.returncode != 0
    assert message in result.stderr
    assert not list(tmp_path.glob("cleann.*"))
