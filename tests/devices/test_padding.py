"""The graphs that CUDA is given, which a CPU runs to the same answers."""

import numpy as np
import onnx
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from onnx import numpy_helper

from cleann_backend import Shield
from cleann_backend.engines import sessions
from cleann_backend.engines.padding import in_padded_batches
from cleann_backend.engines.providers import CPU
from cleann_backend.victim import Session
from tests.devices.checks import assert_same_verdicts


def convolutions(count, opset=18, channels=4, counting=False):
    """It also gives its input back. If `counting`, it adds the size of its batch to its maps."""
    rng, shape = np.random.default_rng(0), f"float[n, {channels}, 6, 6]"
    layers = "\n".join(f"x{n + 1} = Conv<pads=[1,1,1,1]>(x{n}, w{n})" for n in range(count))
    model = onnx.parser.parse_model(f"""
        <ir_version: 8, opset_import: ["": {opset}]>
        network ({shape} image) => ({shape} maps, {shape} same) <int64 first = {{0}}> {{
            x0 = Identity(image)
            {layers}
            sizes = Shape(image)
            rows = Gather(sizes, first)
            counted = Cast<to=1>(rows)
            maps = {f"Add(x{count}, counted)" if counting else f"Relu(x{count})"}
            same = Identity(image)
        }}""")
    for n in range(count):
        weights = rng.standard_normal((channels, channels, 3, 3), np.float32)
        model.graph.initializer.append(numpy_helper.from_array(weights, f"w{n}"))
    return model.SerializeToString()


def outputs(model, batch):
    return onnxruntime.InferenceSession(model).run(None, {"image": batch})


@pytest.mark.parametrize("opset", [11, 18])
@pytest.mark.parametrize("rows", [0, 1, 2, 3, 16, 17, 256, 257])
def test_every_batch_gets_its_own_answers(rows, opset):
    plain, batch = convolutions(3, opset), np.random.default_rng(0).random((rows, 4, 6, 6), "f")
    padded = in_padded_batches(plain)
    onnx.checker.check_model(padded)
    for found, expected in zip(outputs(padded, batch), outputs(plain, batch), strict=True):
        assert found.shape == expected.shape
        assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("rows", "seen"), [(1, 1), (3, 4), (32, 32), (33, 64), (300, 300)])
def test_the_nodes_see_the_next_power_of_two(rows, seen):
    padded = in_padded_batches(convolutions(3, counting=True))
    assert (outputs(padded, np.zeros((rows, 4, 6, 6), "f"))[0] == seen).all()


def test_the_copies_share_the_weights():
    plain = convolutions(3, channels=200)
    assert len(plain) < len(in_padded_batches(plain)) < 1.05 * len(plain)


@pytest.mark.parametrize("plain", [convolutions(1), convolutions(3, opset=10)], ids=["few", "old"])
def test_what_would_gain_nothing_or_lacks_the_operators_is_left_alone(plain):
    assert in_padded_batches(plain) is plain


@pytest.mark.parametrize(("rows_apart", "seen"), [(True, 4), (False, 3), (None, 3)])
def test_a_victim_is_padded_only_if_its_rows_stay_apart(rows_apart, seen, monkeypatch):
    monkeypatch.setattr(sessions, "is_on_cuda", lambda providers: True)
    session = Session(convolutions(3, counting=True), rows_apart=rows_apart)
    assert (session(np.zeros((3, 4, 6, 6), "f"))[0] == seen).all()


def test_a_shield_of_padded_graphs_gives_the_same_verdicts(witnessed_path, disputed, monkeypatch):
    monkeypatch.setattr(sessions, "is_on_cuda", lambda providers: True)
    batch, expected = disputed
    assert_same_verdicts(
        Shield.load(witnessed_path, engine="onnx", providers=[CPU]).predict(batch), expected
    )
