import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnxruntime as ort
import pytest

from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim import Session
from tests.victim.graphs import Builder, noise, plain, run_alone


@pytest.mark.parametrize("rows", [0, 1, 4, 9])
def test_a_model_of_fixed_batch_gives_every_output_for_any_batch(rows):
    add = Builder((4, 1, 28, 28))
    model = add.model(add("Neg", "x"), add("Flatten", "x"))
    negative, flat = Session(model.SerializeToString())(noise(rows))
    np.testing.assert_array_equal(negative, -noise(rows))
    np.testing.assert_array_equal(flat, noise(rows).reshape(rows, 784))


def test_threads_share_a_session_and_may_pass_read_only_views():
    model, batch = plain().SerializeToString(), noise(16)
    batch.flags.writeable = False
    views = [batch[start::4, :, ::-1] for start in range(4)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(Session(model, threads=1), views))
    for view, (output,) in zip(views, results, strict=True):
        np.testing.assert_allclose(output, run_alone(model, view), atol=1e-5)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="only Linux confines a process")
def test_a_process_that_is_held_to_one_core_starts_no_threads_for_the_others():
    model, allowed = plain().SerializeToString(), os.sched_getaffinity(0)
    Session(model, threads=1)  # Whatever ONNX Runtime starts only once.
    before = set(Path("/proc/self/task").iterdir())
    os.sched_setaffinity(0, {min(allowed)})
    try:
        session = Session(model)
    finally:
        os.sched_setaffinity(0, allowed)
    session(noise(2))
    assert set(Path("/proc/self/task").iterdir()) <= before


def test_a_missing_provider_is_an_error_and_not_a_quiet_fallback():
    with pytest.raises(InputError, match=r"AbacusExecutionProvider.*CPUExecutionProvider"):
        Session(plain().SerializeToString(), providers=["AbacusExecutionProvider"])


@pytest.mark.filterwarnings("ignore")
def test_a_provider_that_is_listed_but_cannot_start_is_an_error_too(monkeypatch):
    """As with onnxruntime-gpu on a machine without CUDA."""
    cuda, model = "CUDAExecutionProvider", plain().SerializeToString()
    if cuda in ort.InferenceSession(model, providers=[cuda]).get_providers():
        pytest.skip("CUDA works here")
    monkeypatch.setattr(ort, "get_available_providers", lambda: [cuda, "CPUExecutionProvider"])
    for providers in [cuda], [cuda, "CPUExecutionProvider"]:
        with pytest.raises(InputError, match=r"could not start 'CUDA.*on 'CPU"):
            Session(model, providers=providers)


def test_failures_are_raised_as_our_own_and_print_nothing(capfd):
    with pytest.raises(InputError, match="cannot load"):
        Session(b"")
    with pytest.raises(InputError, match="not a valid ONNX model"):
        Session(b"nonsense")
    with pytest.raises(CleannError, match="failed to run"):
        Session(plain().SerializeToString())(noise(1, (3, 8, 8)))
    assert capfd.readouterr() == ("", "")
