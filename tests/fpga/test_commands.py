"""`cleann board-test`, `cleann size-overlay` and the virtual board's own command line."""

import re
import subprocess
import sys

import pytest

from cleann_backend.cli import run
from cleann_backend.engines.fpga import BoardError, TooLargeError
from cleann_backend.errors import CleannError
from tests.fpga.boards import ROOT, VirtualBoard


def board_test(board, *options):
    run(
        [
            "board-test",
            "--overlay",
            board.overlay,
            "--board",
            board.address,
            "--repeats=1",
            *options,
        ]
    )


def test_board_test_passes_the_default_overlay_at_every_size(standard_board, capsys):
    board_test(standard_board)
    output = capsys.readouterr().out
    assert "PE=8 SIMD=16" in output
    assert len(re.findall(r" (\d+)/\1 +[\d.]+ +[\d.]+ +ok$", output, re.MULTILINE)) == 9


def test_board_test_skips_the_papers_sizes_but_not_a_shields(
    board, shield_path, paper_shield_path, capsys
):
    board_test(board)
    output = capsys.readouterr().out
    assert "does not fit" in output
    assert "all 2 trials" in output
    with pytest.raises(TooLargeError, match="200 x 100"):
        board_test(board, "--shield", paper_shield_path)
    with pytest.raises(TooLargeError, match="contiguous memory"):
        board_test(board, "--shield", shield_path)


def test_board_test_fails_a_board_that_computes_wrongly(board, monkeypatch, capsys):
    from cleann_backend.engines.fpga import layout

    pack = layout.pack_weights
    monkeypatch.setattr(layout, "pack_weights", lambda *arguments: pack(*arguments) * 1.01)
    with pytest.raises(CleannError, match="disagrees"):
        board_test(board)
    assert "WRONG" in capsys.readouterr().out


def test_board_test_never_falls_back(board):
    board.kill()
    with pytest.raises(BoardError, match=board.address):
        board_test(board)


def test_the_sizes_chosen_for_a_shield_build_a_core_that_runs_it(
    paper_shield_path, tmp_path, capsys
):
    run(["size-overlay", paper_shield_path, "--target", "zcu104"])
    output = capsys.readouterr().out
    assert "estimate" in output.splitlines()[0]
    assert "Assumed:" in output
    shares = dict(re.findall(r"^(\w+_analyzer .*?) +[\d,]+ +([\d.]+)%$", output, re.MULTILINE))
    assert sum(map(float, shares.values())) == pytest.approx(100, abs=0.5)
    assert sum(float(share) for part, share in shares.items() if "sparse recovery" in part) > 50

    sizes = re.search(r"make -C fpga BOARD=zcu104 CLOCK_MHZ=200 (.*)", output)[1]
    with VirtualBoard(tmp_path, *sizes.split()) as board:
        board_test(board, "--shield", paper_shield_path)
    assert sizes in capsys.readouterr().out


@pytest.mark.parametrize(
    ("argument", "message"), [("SIMD=5", "SIMD must be"), ("LANES=4", "is not NAME=NUMBER")]
)
def test_the_virtual_board_refuses_sizes_that_cannot_be_built(tmp_path, argument, message):
    command = [sys.executable, ROOT / "scripts/virtual_board.py", "--port=0", "--overlay", tmp_path]
    result = subprocess.run([*command, argument], capture_output=True, text=True)
    assert result.returncode != 0
    assert message in result.stderr
    assert not list(tmp_path.iterdir())
