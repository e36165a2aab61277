import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cleann_backend.engines import SparseCoder, make_engine
from cleann_backend.errors import CleannError, InputError
from tests.engines.oracle import problem, reference_residuals

ATOMS, SIGNALS = problem(length=12, atoms=30, signals=9)


@pytest.mark.parametrize("engine", ["cpu", "torch", make_engine("cpu", threads=2)])
def test_reconstruction_is_the_signal_less_its_residual(engine):
    reconstruction = SparseCoder(ATOMS.tolist(), 3, engine).reconstruct(SIGNALS.tolist())
    assert_allclose(reconstruction, SIGNALS - reference_residuals(ATOMS, 3, SIGNALS), atol=1e-5)


@pytest.mark.parametrize("engine", ["cpu", "torch"])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_a_row_does_not_matter(engine, scale):
    coder = SparseCoder(ATOMS, 3, engine)
    scaled = coder.reconstruct(SIGNALS * np.float32(scale)) / np.float32(scale)
    assert_allclose(scaled, coder.reconstruct(SIGNALS), atol=1e-4)


def test_more_sparsity_than_dimensions_reconstructs_everything():
    assert_allclose(SparseCoder(ATOMS, 10**9).reconstruct(SIGNALS), SIGNALS, atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2 * ATOMS, 3), "unit rows"),
        ((ATOMS[0], 3), "two axes"),
        ((ATOMS[:0], 3), "empty"),
        ((ATOMS * np.nan, 3), "NaN"),
        ((ATOMS * 1j, 3), "real numbers"),
        (([[1.0], [0.0, 1.0]], 1), "one length"),
        ((ATOMS, 0), "sparsity"),
        ((ATOMS, 2.5), "sparsity"),
        ((ATOMS, 3, "tpu"), "cpu, numpy, onnx, torch, fpga"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        SparseCoder(*arguments)


@pytest.mark.parametrize(
    ("signals", "cause"),
    [(SIGNALS[:, :5], "length 5"), (SIGNALS[0], "two axes"), ([[0] * 12, [1e60] * 12], "Row 1")],
)
def test_bad_signals_are_named(signals, cause):
    with pytest.raises(InputError, match=cause):
        SparseCoder(ATOMS, 3).reconstruct(signals)


def test_no_threads_is_refused():
    with pytest.raises(InputError, match="threads"):
        make_engine("cpu", threads=0)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.delitem(sys.modules, "cleann_backend.engines.torch", raising=False)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(CleannError, match=r"cleann-backend\[torch\]"):
        make_engine("torch")
