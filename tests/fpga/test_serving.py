"""gRPC client -> Triton -> pynq -> virtual board -> HLS code, on real digits."""

import re
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cleann_backend import Shield
from cleann_backend.cli import run
from cleann_backend.errors import CleannError
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.server import Server
from tests.fpga.boards import Load, VirtualBoard, wait_for

TWO_OF_EACH_ANALYZER = """
stages: {dct_analyzer: {instances: 2}, feature_analyzer: {instances: 2}}
hurry_after_seconds: 600  # The virtual board is slow, and that is no flood.
"""


@contextmanager
def serving(shield_path, folder, board, *options):
    fpga = ["--engine", "fpga", "--overlay", board.overlay, "--board", board.address]
    run(
        ["export", shield_path, "--repository", folder / "models", "--name=digits", *fpga, *options]
    )
    with Server(folder / "models", flags=["--disable-auto-complete-config"]) as server:
        yield server


def connect(server):
    return RemoteShield(f"grpc://{server.grpc_address}/digits", retries=0)


def fallbacks(server):
    """One count for each process that has an engine."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{server.metrics_address}/metrics") as response:
        text = response.read().decode()
    return [float(n) for n in re.findall(r"^cleann_engine_fallbacks_total\S* (\S+)", text, re.M)]


def answers(prediction):
    return np.stack([prediction.verdict, prediction.label], axis=1)


@pytest.fixture(scope="module")
def cpu(shield_path):
    return Shield.load(shield_path)


@pytest.fixture(scope="module")
def images(cpu, digits):
    mixed = np.concatenate([digits.clean[:320], digits.triggered[:80]])
    return cpu.prepare(np.random.default_rng(0).permutation(mixed))


@pytest.fixture(scope="module")
def clear_cases(cpu, images):
    """Images whose answer rounding cannot change, so that any other answer is a wrong one."""
    prediction = cpu.predict(images[:64])
    steady = np.abs(prediction.score - 1) > 0.1
    for nudge in (0.9999, 1.0001):
        nudged = cpu.predict(images[:64] * np.float32(nudge))
        steady &= (answers(nudged) == answers(prediction)).all(axis=1)
    assert len(set(prediction.verdict[steady])) > 1
    return images[:64][steady], answers(prediction)[steady]


@pytest.fixture(scope="module")
def site(shield_path, overlays, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    (folder / "two.yaml").write_text(TWO_OF_EACH_ANALYZER)
    with (
        VirtualBoard(overlays / "standard") as board,
        serving(shield_path, folder, board, "--config", folder / "two.yaml") as server,
    ):
        yield server, board


def test_concurrent_clients_get_the_cpu_engines_answers_from_the_board(site, cpu, images):
    server, board = site

    def ask(part):
        with connect(server) as client:
            return [answers(client.predict(batch)) for batch in np.array_split(part, 12)]

    with ThreadPoolExecutor(4) as pool:
        served = np.concatenate([*map(np.concatenate, pool.map(ask, np.split(images, 4)))])
    assert (served == answers(cpu.predict(images))).all(axis=1).mean() >= 0.995
    assert board.programmings == 1
    assert "Cannot use the board" not in server.log()
    wait_for(lambda: len(fallbacks(server)) >= 4)
    assert not any(fallbacks(server))


@pytest.mark.parametrize(("begin", "end"), [("kill", "start"), ("freeze", "thaw")])
def test_an_outage_under_load_costs_no_request_and_no_answer(site, clear_cases, begin, end):
    (server, board), (images, expected) = site, clear_cases

    def asking(client, generator):
        def ask():
            rows = generator.choice(len(images), 2)
            assert_array_equal(answers(client.predict(images[rows])), expected[rows])

        return ask

    def outages():
        log = server.log()
        return log.count("Cannot use the board") - log.count("Using the board")

    with ExitStack() as stack:
        clients = [stack.enter_context(connect(server)) for _ in range(3)]
        generators = np.random.default_rng(0).spawn(len(clients))
        load = stack.enter_context(Load(list(map(asking, clients, generators))))
        load.wait_for_each(2)
        before = sum(fallbacks(server))

        getattr(board, begin)()
        wait_for(lambda: sum(fallbacks(server)) > before and outages() > 0)
        load.wait_for_each(5)

        getattr(board, end)()
        wait_for(lambda: outages() == 0)
        load.wait_for_each(5)
    assert board.programmings == 1


def test_with_fail_requests_fail_while_the_board_is_out(
    shield_path, overlays, tmp_path, clear_cases
):
    images, expected = clear_cases

    def answered():
        try:
            assert_array_equal(answers(client.predict(images[:8])), expected[:8])
        except CleannError:
            return False
        return True

    options = "--layout", "fused", "--on-board-error", "fail"
    with (
        VirtualBoard(overlays / "standard") as board,
        serving(shield_path, tmp_path, board, *options) as server,
        connect(server) as client,
    ):
        assert answered()
        board.kill()
        with pytest.raises(CleannError, match=f"board at {board.address}"):
            client.predict(images[:1])
        board.start()
        wait_for(answered)
        assert not any(fallbacks(server))


def test_triton_refuses_a_shield_too_large_for_the_overlay(shield_path, tmp_path, board):
    with (
        pytest.raises(CleannError, match=r"matrix of \d+ x \d+.* at most 200 x 100"),
        serving(shield_path, tmp_path, board, "--layout", "fused"),
    ):
        pass
    assert board.can_allocate(1 << 20)


def test_the_papers_pipeline_gives_the_cpu_engines_answers(
    paper_shield_path, standard_board, images
):
    """It also restores the features, and the victim's answer depends on the reconstruction."""
    expected = answers(Shield.load(paper_shield_path).predict(images))
    with closing(standard_board.engine()) as engine:
        served = answers(Shield.load(paper_shield_path, engine=engine).predict(images))
    assert (served == expected).all(axis=1).mean() >= 0.995


def test_each_witness_gives_the_cpu_engines_answers(witnessed_path, standard_board, disputed):
    batch, expected = disputed
    with closing(standard_board.engine()) as engine:
        found = Shield.load(witnessed_path, engine=engine).predict(batch)
        assert engine.fallbacks == 0
    assert_array_equal(answers(found), answers(expected))
    assert found.score == pytest.approx(expected.score, rel=1e-2)
