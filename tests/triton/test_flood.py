"""Too many requests, or too many triggers."""

import re
import threading
import time
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import pytest
from tritonclient.grpc import InferInput
from tritonclient.utils import InferenceServerException

from cleann_backend import CleannError, Verdict
from cleann_backend.cli import run
from cleann_backend.triton.backend import queues
from cleann_backend.triton.backend.queues import RepairQueue, RequestQueue, Room
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository import export
from tests.triton.serving import PATIENCE, Load, agree, eventually

ROOM = 3
SLOWED = """
import pathlib, time

prompt = TritonPythonModel.initialize


def initialize(self, args):
    from cleann_backend.triton.backend.requests import Service

    def compute(service, given, real=Service.compute):
        while pathlib.Path({flag!r}).exists():
            time.sleep(0.01)
        return real(service, given)

    Service.compute = compute
    prompt(self, args)


TritonPythonModel.initialize = initialize
"""


@pytest.fixture(scope="module")
def flags(tmp_path_factory):
    return tmp_path_factory.mktemp("flags")


@pytest.fixture
def holding(flags):
    """Within it, a stage takes as long over its next batch as a huge victim would."""

    @contextmanager
    def hold(role):
        (flags / role).touch()
        try:
            yield
        finally:
            (flags / role).unlink()

    return hold


@contextmanager
def holdable(site, shield_path, flags, name, **settings):
    patient = Deployment(hurry_after_seconds=PATIENCE, second_look_seconds=PATIENCE, **settings)
    done = export(shield_path, flags / "models", name, patient)
    for script in flags.glob("models/*/1/model.py"):
        text = script.read_text()
        role = re.search(r'python_model\("(\w+)"', text)[1]
        script.write_text(text + SLOWED.format(flag=str(flags / role)))
    for model in (flags / "models").iterdir():
        model.rename(site.repository / model.name)
    for model in done.models:
        site.client.load_model(model)
    yield name
    site.unload(name)


@pytest.fixture(scope="module")
def narrow(site, shield_path, flags):
    with holdable(site, shield_path, flags, "narrow", max_queue=ROOM) as name:
        yield name


def first_done(futures, count):
    while len(done := [future for future in futures if future.done()]) < count:
        assert wait(set(futures) - set(done), PATIENCE, FIRST_COMPLETED).done
    return done


@pytest.mark.parametrize(
    ("stuck", "beside"), [("victim_front", "dct_analyzer"), ("dct_analyzer", "victim_front")]
)
def test_two_stages_run_side_by_side_and_past_the_bound_a_request_is_refused_at_once(
    site, narrow, holding, shield, clean, input_name, stuck, beside
):
    def answered():
        return site.statistics(site.stage(narrow, beside)).inference_count

    before = answered()
    with ThreadPoolExecutor(20) as pool, holding(stuck):
        futures = [pool.submit(site.infer, narrow, {input_name: clean[:1]}) for _ in range(20)]
        for refused in first_done(futures, 5):
            assert isinstance(refused.exception(), InferenceServerException)
            assert refused.exception().status() == "StatusCode.UNAVAILABLE"
        eventually(lambda: answered() >= before + ROOM)
        with pytest.raises(CleannError, match=r"queue size|in time"):
            run(["health", site.url(narrow), "--timeout", 1])
    assert sum(not future.exception() for future in futures) >= ROOM
    assert agree(site.predict(narrow, clean), shield.predict(clean))
    eventually(lambda: site.metric("cleann_refused_total", narrow)[narrow] >= 5)


def test_clean_requests_pass_second_looks_and_a_flood_of_those_is_never_clean(
    site, narrow, holding, shield, clean, attacked
):
    aggregator, trigger = site.stage(narrow, "aggregator"), attacked[:1]
    harmless, damning = (site.evidence(narrow, shield, each) for each in (clean, trigger))
    flood = 3 * ROOM
    with ThreadPoolExecutor(flood) as pool, holding("victim_front"):
        futures = [pool.submit(site.infer, aggregator, damning) for _ in range(flood)]
        hurried = first_done(futures, flood - ROOM - 1)
        assert not site.infer(aggregator, harmless).as_numpy("cleann_verdict").any()
        assert sum(not future.done() for future in futures) >= ROOM
    verdicts = {future: future.result().as_numpy("cleann_verdict").item() for future in futures}
    assert Verdict.CLEAN not in verdicts.values()
    assert {verdicts[future] for future in hurried} == {Verdict.BLOCKED}
    assert list(verdicts.values()).count(shield.predict(trigger).verdict[0]) >= ROOM
    eventually(lambda: site.metric("cleann_hurried_total", narrow)[narrow] >= len(hurried))


def test_clients_that_stop_waiting_do_not_bring_the_server_down(
    site, narrow, holding, plain, shield, clean, input_name
):
    tensor = InferInput(input_name, clean[:4].shape, "FP32").set_data_from_numpy(clean[:4])

    def impatient(model, seconds):
        with suppress(InferenceServerException):
            site.client.infer(model, [tensor], client_timeout=seconds)

    def finished():
        return site.statistics(site.stage(narrow, "pipeline")).inference_stats.success.count

    before = finished()
    with holding("victim_front"):
        impatient(narrow, 2)
    eventually(lambda: finished() > before)  # No stage was told, so none was cancelled.
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(partial(impatient, plain), np.geomspace(0.05, 0.002, 100).tolist()))
    assert agree(site.predict(plain, clean), shield.predict(clean))


def test_health_passes_a_server_that_is_only_busy(site, narrow, clean):
    def flooding(stack):
        remote = stack.enter_context(RemoteShield(site.url(narrow), retries=0))
        return partial(remote.predict, np.resize(clean, (256, *clean.shape[1:])))

    with Load(*[flooding] * (3 * ROOM)) as load:
        eventually(lambda: load.errors)
        for _ in range(3):
            run(["health", site.url(narrow), "--timeout", PATIENCE])


def test_a_fused_model_refuses_past_the_bound_too(
    site, shield_path, flags, holding, clean, input_name
):
    settings = {"layout": "fused", "max_queue": 1, "defaults": {"max_batch_size": 1}}
    with holdable(site, shield_path, flags, "tight", **settings):
        with ThreadPoolExecutor(10) as pool, holding("fused"):
            futures = [pool.submit(site.infer, "tight", {input_name: clean[:1]}) for _ in range(10)]
            statuses = {future.exception().status() for future in first_done(futures, 8)}
        assert statuses == {"StatusCode.UNAVAILABLE"}
        assert 1 <= sum(not future.exception() for future in futures) <= 2
        eventually(lambda: site.metric("cleann_refused_total", "tight")["tight"] >= 8)


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_no_queue_has_the_policy_under_which_tritons_batcher_oversleeps(
    shield_path, tmp_path, layout
):
    export(shield_path, tmp_path, "signs", Deployment(layout=layout, encoded=True))
    configs = [path.read_text() for path in tmp_path.glob("*/config.pbtxt")]
    assert any("dynamic_batching" in config for config in configs)
    assert not any("queue_policy" in config for config in configs)


def test_an_inbox_serves_in_order_and_in_batches_that_fit():
    inbox, served = RequestQueue(Room(4), rows_at_once=4), []
    for name, rows in ("a", 1), ("b", 3), ("c", 9), ("d", 1):
        inbox.add(name, rows)
    with pytest.raises(queues.QueueFullError):
        inbox.add("e", 1)
    inbox.empty_into(served.append)
    inbox.close()
    assert served == [["a", "b"], ["c"], ["d"]]


@pytest.mark.parametrize("skippable", [True, False])
def test_the_queue_is_skipped_only_while_its_model_is_idle_and_quick(monkeypatch, skippable):
    now, release = [0.0], threading.Event()
    monkeypatch.setattr(queues, "monotonic", lambda: now[0])
    request_queue = RequestQueue(Room(4), 4, skippable)

    def may_be_skipped_after(seconds):
        with request_queue.serving():
            now[0] += seconds
        return request_queue.may_be_skipped

    assert not request_queue.may_be_skipped
    assert not may_be_skipped_after(1)
    assert may_be_skipped_after(0.001) == skippable
    request_queue.add("held", 1)
    request_queue.empty_into(lambda _: release.wait(PATIENCE))
    assert not request_queue.may_be_skipped
    release.set()
    request_queue.close()
    assert request_queue.may_be_skipped == skippable


def test_a_request_may_leave_by_another_aggregator_than_it_entered():
    with queues.last_returned("pair", 2) as one, queues.last_returned("pair", 2) as other:
        entrance, exit_ = queues.Admission(Room(1), one), queues.Admission(Room(1), other)
        for _ in range(3):
            exit_.leave(entrance.enter(1))


def test_requests_that_never_return_do_not_shut_the_door_for_good(monkeypatch):
    clock = iter([1, 2, 3, 2 * 10**9, 2 * 10**9 + 1])
    monkeypatch.setattr(queues, "monotonic_ns", lambda: next(clock))
    gate = queues.Admission(Room(2), np.zeros(1, np.int64))
    gate.enter(1), gate.enter(1)
    with pytest.raises(queues.QueueFullError):
        gate.enter(1)
    gate.leave(gate.enter(1))
    assert gate.enter(2).shape == (2, 1)


@pytest.mark.parametrize(("patience", "hurried"), [(0.01, True), (PATIENCE, False)])
def test_a_second_look_that_has_waited_too_long_is_hurried(patience, hurried):
    lane, told = RepairQueue(Room(4), patience), []
    lane.add(lambda _: time.sleep(0.05))
    lane.add(told.append)
    eventually(lambda: told)
    lane.close()
    assert told == [hurried]


def test_each_queue_is_bounded_in_bytes_and_takes_any_request_when_empty():
    room, held, told = Room(100, bytes=10), threading.Event(), []
    gate, inbox, lane = (
        queues.Admission(room, np.zeros(1, np.int64)),
        RequestQueue(room, 4),
        RepairQueue(room, PATIENCE),
    )
    gate.leave(gate.enter(1, size=99))
    for enter in gate.enter, partial(inbox.add, "request"):
        enter(1, size=6), enter(1, size=4)
        with pytest.raises(queues.QueueFullError):
            enter(1, size=1)
    lane.add(lambda _: held.wait(PATIENCE))
    lane.add(told.append, size=10)
    lane.add(told.append, size=1)
    assert told[-1] is True  # Hurried, here and now.
    held.set()
    lane.close()
    inbox.close()
