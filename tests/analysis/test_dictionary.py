import numpy as np
import pytest
from numpy.testing import assert_allclose

from cleann_backend.analysis.algebra.sparse import principal_axes, select_atoms
from cleann_backend.engines import make_engine


def select(signals, count, sparsity=1):
    rng = np.random.default_rng(0)
    return select_atoms(signals.astype(np.float32), count, sparsity, make_engine("cpu"), rng)


def test_rare_signals_are_chosen_although_common_ones_span_the_space():
    common = np.repeat(np.eye(4), 500, axis=0)
    rare = [[1, 1, 1, 1], [1, -1, 1, -1]]
    assert {2000, 2001} <= set(select(np.vstack([common, rare]), 24))


def test_no_signal_is_chosen_twice_and_no_zero_at_all():
    signals = np.vstack([np.zeros((50, 6)), np.random.default_rng(1).normal(size=(40, 6))])
    assert len(set(select(signals, 30, 2))) == 30
    assert select(signals, 30, 2).min() >= 50
    assert select(signals, 100).tolist() == list(range(50, 90))


@pytest.mark.parametrize("dimensions", [20, 300])
def test_the_axes_are_those_of_a_full_svd(dimensions):
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(200, dimensions)) * 0.6 ** np.arange(dimensions)).astype(np.float32)
    axes, energy = principal_axes(rows, 5, rng)
    _, values, expected = np.linalg.svd(rows, full_matrices=False)
    assert_allclose(energy, values[:5] ** 2, rtol=1e-3)
    assert_allclose(np.abs(axes @ expected[:5].T), np.eye(5), atol=1e-3)
