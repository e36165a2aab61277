import numpy as np
import onnx
import pytest

from cleann_backend.errors import InputError
from cleann_backend.victim import Session, check_half, load_encoder
from tests.victim import hostile
from tests.victim.graphs import Builder, noise, run_alone


@pytest.fixture
def path(tmp_path):
    """Written for one image of any size, with its weights in a side file and two outputs."""
    add = Builder((1, "C", "H", "W"))
    tokens = add("Relu", add("Conv", "x", add.random(8, 3, 4, 4), strides=[4, 4]), out="tokens")
    add("Reshape", add("GlobalAveragePool", tokens), [1, 8], out="pooled")
    path = tmp_path / "encoder.onnx"
    onnx.save(add.model("tokens", "pooled"), path, save_as_external_data=True, size_threshold=99)
    return path


def test_an_encoder_becomes_checked_bytes_that_take_any_batch(path):
    encoder, batch = load_encoder(path, (16, 24)), noise(5, (3, 16, 24))
    check_half(encoder.model)
    session = Session(encoder.model, 1)
    assert (encoder.input.shape, encoder.output.shape) == ((3, 16, 24), (8,))
    assert session.fixed_batch is None
    np.testing.assert_allclose(session(batch)[0], run_alone(str(path), batch, 1), atol=1e-5)


def test_an_output_may_be_named(path):
    assert load_encoder(path, (16, 16), "tokens").output.shape == (8, 4, 4)
    with pytest.raises(InputError, match=r"no output 'gone'.*pooled"):
        load_encoder(path, (16, 16), "gone")


def test_a_hostile_encoder_is_refused_as_an_encoder(tmp_path):
    onnx.save(hostile.inside_branch(hostile.endless_loop()), tmp_path / "loop.onnx")
    with pytest.raises(InputError, match=r"the encoder .*loop\.onnx.* has a Loop"):
        load_encoder(tmp_path / "loop.onnx")
