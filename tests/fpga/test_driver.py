"""Loading, sharing and refusing."""

import gc
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend.engines import make_engine
from cleann_backend.engines.fpga import BoardError, FpgaEngine, TooLargeError
from cleann_backend.engines.fpga.overlay import read_overlay
from cleann_backend.errors import InputError
from tests.engines.oracle import normal, problem
from tests.fpga.boards import SMALL

SIGNALS = normal(9, 20)


def copy_overlay(board, folder):
    for suffix in (".bit", ".hwh"):
        shutil.copy(board.overlay.with_suffix(suffix), folder)
    return folder / "cleann.bit"


def edit_handoff(overlay, old, new):
    handoff = overlay.with_suffix(".hwh")
    assert old in handoff.read_text()
    handoff.write_text(handoff.read_text().replace(old, new))


def test_the_core_reports_the_sizes_that_it_was_built_with(board):
    with closing(make_engine("fpga", overlay=board.overlay, board=board.address)) as engine:
        engine.affine(normal(1, 1))
        assert str(engine.receipt.core) == " ".join(SMALL)


def test_pynqs_own_variable_names_the_board_when_nothing_else_does(standard_board, monkeypatch):
    monkeypatch.setenv("PYNQ_REMOTE_DEVICES", standard_board.address)
    with closing(FpgaEngine(standard_board.overlay, on_error="fail", timeout=60)) as engine:
        assert_array_equal(engine.affine(np.eye(20))(SIGNALS), SIGNALS)


def test_engines_that_start_together_download_once_and_never_mix_their_weights(board):
    def serve(seed):
        weights = normal(70, 20, seed=seed)  # The same shape, and more than the store holds in all.
        with closing(board.engine()) as engine:
            product = engine.affine(weights)
            return max(np.abs(product(SIGNALS) - SIGNALS @ weights.T).max() for _ in range(15))

    with ThreadPoolExecutor(6) as pool:
        assert max(pool.map(serve, range(6))) < 1e-4
    assert board.programmings == 1


def test_two_instances_share_one_copy_on_chip(board):
    with closing(board.engine()) as first, closing(board.engine()) as second:
        operators = [engine.affine(normal(70, 20)) for engine in (first, second)]
        assert first.receipt.tiles_loaded > 0 == second.receipt.tiles_loaded
        assert_array_equal(operators[0](SIGNALS), operators[1](SIGNALS))


@pytest.mark.parametrize("on_error", ["cpu", "fail"])
def test_what_exceeds_the_overlay_is_refused_at_load_with_both_sizes(board, on_error):
    with closing(board.engine(on_error)) as engine:
        with pytest.raises(TooLargeError, match=r"201 x 20.* 200 x 100"):
            engine.affine(normal(201, 20))
        with pytest.raises(TooLargeError, match=r"5 x 101.* 200 x 100"):
            engine.sparse_residual(problem(101, 5, 1)[0], 2)
        with pytest.raises(TooLargeError, match=r"225 words.* 200"):
            engine.sparse_residual(problem(100, 50, 1)[0], 9)
        atoms = problem(100, 200, 1)[0]
        assert_allclose(engine.sparse_residual(atoms, 8)(atoms[-5:]), 0, atol=1e-5)
        assert engine.fallbacks == 0


def test_memory_is_given_back_when_operators_and_engines_go(board):
    engine, held = board.engine("cpu"), []
    with pytest.raises(TooLargeError, match="contiguous memory"):
        held.extend(engine.affine(normal(200, 100)) for _ in range(20))
    held.clear()
    gc.collect()
    product = engine.affine(normal(200, 100))
    assert board.can_allocate(800_000)
    assert not board.can_allocate(1 << 20)
    del engine, product
    gc.collect()
    assert board.can_allocate(1 << 20)


def test_a_closed_engine_leaves_the_board_alone(board):
    engine = board.engine()
    product = engine.affine(normal(3, 20))
    engine.close()
    engine.close()
    with pytest.raises(BoardError, match="closed"):
        product(SIGNALS)


def test_a_rebuilt_overlay_under_the_same_name_is_downloaded(board, tmp_path):
    overlay = copy_overlay(board, tmp_path)
    with ExitStack() as stack:
        old = stack.enter_context(closing(FpgaEngine(overlay, board.address, "fail")))
        product = old.affine(np.eye(20))
        edit_handoff(overlay, "<EXTERNALPORTS/>", "<EXTERNALPORTS/><!-- rebuilt -->")
        stack.enter_context(closing(FpgaEngine(overlay, board.address, "fail")))
        assert_array_equal(product(SIGNALS), SIGNALS)
        assert board.programmings == 2


def test_two_overlays_do_not_fight_over_one_board(board, tmp_path):
    other = copy_overlay(board, tmp_path)
    edit_handoff(other, "<EXTERNALPORTS/>", "<EXTERNALPORTS/><!-- another -->")
    with closing(board.engine()) as first:
        product = first.affine(np.eye(20))
        with closing(FpgaEngine(other, board.address, "fail")) as second:
            with pytest.raises(BoardError, match="another overlay"):
                product(SIGNALS)
            assert_array_equal(second.affine(np.eye(20))(SIGNALS), SIGNALS)
    assert board.programmings == 2


def test_a_bitstream_that_is_not_the_core_is_never_trusted(board, tmp_path):
    other = copy_overlay(board, tmp_path)
    other.write_bytes(other.read_bytes()[:-4] + b"else")
    with pytest.raises(BoardError, match=board.address):
        FpgaEngine(other, board.address, "fail")
    with closing(board.engine()) as engine:
        assert_array_equal(engine.affine(np.eye(20))(SIGNALS), SIGNALS)


def test_register_offsets_come_from_the_handoff_file(board, tmp_path):
    moved = copy_overlay(board, tmp_path)
    edit_handoff(moved, '"ADDRESS_OFFSET" VALUE="16"', '"ADDRESS_OFFSET" VALUE="0x28"')
    assert (read_overlay(board.overlay).job_line, read_overlay(moved).job_line) == (16, 40)
    with pytest.raises(BoardError, match="without answering"):  # The board's own did not move.
        FpgaEngine(moved, board.address, "fail")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda bit: bit.unlink(), r"Cannot read .*cleann\.bit"),
        (lambda bit: bit.with_suffix(".hwh").unlink(), r"Cannot read .*cleann\.hwh"),
        (lambda bit: bit.write_bytes(bit.read_bytes()[:-1]), "not a whole Xilinx bitstream"),
        (lambda bit: edit_handoff(bit, "</EDKSYSTEM>", ""), "not a hardware hand-off"),
        (lambda bit: edit_handoff(bit, "cleann_core", "resizer"), "no cleann_core"),
        (lambda bit: edit_handoff(bit, "job_line", "job"), "no cleann_core"),
        (lambda bit: edit_handoff(bit, "IOPLL", "RPLL"), "clocks the core from RPLL"),
    ],
)
def test_bad_overlay_files_are_an_error_and_no_reason_to_fall_back(
    standard_board, tmp_path, damage, message
):
    overlay = copy_overlay(standard_board, tmp_path)
    damage(overlay)
    with pytest.raises(InputError, match=message):
        FpgaEngine(overlay, standard_board.address, "cpu")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overlay": None}, "needs an overlay"),
        ({"overlay": "cleann.hwh"}, r"must be a \.bit"),
        ({"board": "grpc://127.0.0.1:1"}, "HOST:PORT"),
        ({"board": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"board": ""}, "HOST:PORT"),
        ({"on_error": "ignore"}, "'cpu' or 'fail'"),
        ({"timeout": 0}, "time-out"),
    ],
)
def test_bad_options_are_named(standard_board, options, message):
    good = {"overlay": standard_board.overlay, "board": standard_board.address}
    with pytest.raises(InputError, match=message):
        FpgaEngine(**good | options)


def test_without_pynq_the_error_gives_the_install_line():
    script = (
        "import sys; sys.modules['pynq'] = None\n"
        "from cleann_backend.engines import make_engine; make_engine('fpga', overlay='a.bit')"
    )
    failure = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install --no-deps pynq==4.0.0" in failure.stderr.splitlines()[-1]
