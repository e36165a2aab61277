"""What every engine in this process must do, with scikit-learn and NumPy as the oracles."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend.engines import make_engine
from cleann_backend.engines.cpu import shortlist
from cleann_backend.engines.cpu.target import HAS_INTEGER_PRODUCTS
from cleann_backend.errors import InputError
from tests.engines.oracle import agreement, meets_a_tie, normal, problem, reference_residuals, unit

ATOMS, SIGNALS = problem(length=20, atoms=70, signals=50)
WEIGHTS, BIAS = normal(67, 20), normal(67)


@pytest.fixture(scope="module", params=["numpy", "cpu", "shortlisted", "torch"])
def engine(request):
    """The CPU's two searches are each given every dictionary, whatever its size."""
    if request.param == "shortlisted" and not HAS_INTEGER_PRODUCTS:
        pytest.skip("needs AVX2")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shortlist, "LEAST_ATOMS", 1 if request.param == "shortlisted" else np.inf)
        yield make_engine("cpu" if request.param == "shortlisted" else request.param, threads=1)


@pytest.fixture(params=["sparse_residual", "affine", "residual_distance"])
def operator(request, engine):
    arguments = {
        "sparse_residual": (ATOMS, 4),
        "affine": (WEIGHTS, BIAS),
        "residual_distance": (ATOMS, 4, WEIGHTS, BIAS),
    }
    return getattr(engine, request.param)(*arguments[request.param])


@pytest.mark.parametrize(
    ("length", "count", "sparsity", "rows"),
    [(48, 1000, 5, 100), (192, 1000, 5, 50), (85, 420, 50, 50), (520, 2622, 80, 7), (1, 1, 1, 3)],
)
def test_residuals_match_scikit_learn(engine, length, count, sparsity, rows):
    atoms, signals = problem(length, count, rows)
    residuals = engine.sparse_residual(atoms, sparsity)(signals)
    assert agreement(residuals, atoms, sparsity, signals) >= 0.98


@settings(derandomize=True, database=None, deadline=None, max_examples=30)
@given(st.integers(2, 140), st.integers(1, 200), st.integers(1, 12), st.integers(1, 30))
def test_any_size_matches_scikit_learn(engine, length, count, sparsity, rows):
    atoms, signals = problem(length, count, rows)
    steps = min(sparsity, length, count)
    clear = ~meets_a_tie(atoms, steps, signals)
    assume(clear.any())
    residuals = engine.sparse_residual(atoms, sparsity)(signals)
    assert agreement(residuals[clear], atoms, steps, signals[clear]) == 1


def test_distances_match_the_plain_engines(engine):
    arguments = ATOMS, 4, WEIGHTS, BIAS
    expected = make_engine("numpy").residual_distance(*arguments)(SIGNALS)
    assert_allclose(engine.residual_distance(*arguments)(SIGNALS), expected, rtol=1e-4)


def test_nearly_parallel_atoms_match_scikit_learn(engine):
    """As patches of photographs are: mostly brightness, with a little texture."""
    atoms, signals = unit(1 + 0.05 * normal(300, 48)), 1 + 0.05 * normal(200, 48)
    assert agreement(engine.sparse_residual(atoms, 5)(signals), atoms, 5, signals) >= 0.97


def test_ten_thousand_atoms_match_scikit_learn(engine):
    atoms, signals = problem(24, 10_000, 15)
    signals[3] = 0
    assert agreement(engine.sparse_residual(atoms, 6)(signals), atoms, 6, signals) == 1


@pytest.mark.parametrize("sparsity", [3, 30])
def test_a_sparse_signal_is_recovered_perfectly(engine, sparsity):
    atoms = unit(normal(150, 100))
    signals = np.float32([3, -2, 1]) @ atoms.reshape(50, 3, 100)
    assert_allclose(engine.sparse_residual(atoms, sparsity)(signals), 0, atol=1e-5)


def test_a_zero_signal_leaves_zero(engine):
    assert_array_equal(engine.sparse_residual(ATOMS, 5)(np.zeros((7, 20), np.float32)), 0)


def test_duplicate_atoms_change_nothing(engine):
    repeated = np.concatenate([ATOMS[:3], -ATOMS[:3], ATOMS[:3]])
    residuals = engine.sparse_residual(repeated, 8)(SIGNALS)
    assert_allclose(residuals, reference_residuals(ATOMS[:3], 3, SIGNALS), atol=1e-5)


def test_a_tie_goes_to_the_first_atom(engine):
    signal = np.zeros((1, 200), np.float32)
    signal[0, [5, 65, 69, 130]] = 1, -1, 1, 1
    residual = engine.sparse_residual(np.eye(200, dtype=np.float32), 2)(signal)
    assert np.flatnonzero(residual).tolist() == [69, 130]


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_residuals_scale_with_the_signal(engine, scale):
    residual = engine.sparse_residual(ATOMS, 5)
    assert_allclose(residual(SIGNALS * scale) / scale, residual(SIGNALS), atol=1e-5)


@pytest.mark.parametrize(
    ("rows", "length", "outputs"), [(1, 256, 2000), (61, 7, 65), (9, 1, 1), (29, 512, 96)]
)
def test_affine_matches_numpy(engine, rows, length, outputs):
    inputs, weights, bias = normal(rows, length), normal(outputs, length), normal(outputs)
    products = inputs.astype(np.float64) @ weights.T
    assert_allclose(engine.affine(weights)(inputs), products, atol=1e-4)
    assert_allclose(engine.affine(weights, bias)(inputs), products + bias, atol=1e-4)


@pytest.mark.parametrize(("length", "outputs"), [(20, 67), (20, 3), (192, 192)])
def test_distance_is_the_whitened_residual_squared(engine, length, outputs):
    atoms, signals = problem(length, 70, 53)
    weights, bias = normal(outputs, length), normal(outputs)
    whitened = reference_residuals(atoms, 4, signals) @ weights.T + bias
    distances = engine.residual_distance(atoms, 4, weights, bias)(signals)
    assert_allclose(distances, np.square(whitened).sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize("poison", [np.nan, np.inf, -np.inf])
def test_a_row_that_is_not_finite_spoils_itself_alone(operator, poison):
    signals = SIGNALS.copy()
    signals[1, 3] = signals[8] = poison
    results = operator(signals)
    spoiled = ~np.isfinite(results.reshape(len(signals), -1)).all(axis=1)
    assert np.flatnonzero(spoiled).tolist() == [1, 8]
    assert_array_equal(results[~spoiled], operator(SIGNALS)[~spoiled])


def test_a_row_does_not_depend_on_its_batch(operator):
    alone = np.concatenate([operator(row[None]) for row in SIGNALS])
    assert_allclose(alone, operator(SIGNALS), rtol=1e-5, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_read_only_strided_and_double_input_is_accepted(operator):
    frozen = np.frombuffer(SIGNALS.tobytes(), np.float32).reshape(SIGNALS.shape)
    for signals in frozen, np.asfortranarray(SIGNALS), SIGNALS.astype(np.float64):
        results = operator(signals)
        assert results.dtype == np.float32
        assert_array_equal(signals, frozen)
        assert_array_equal(results, operator(SIGNALS))


def test_an_operator_keeps_its_own_weights(engine):
    atoms, weights, bias = ATOMS.copy(), WEIGHTS.copy(), BIAS.copy()
    distance = engine.residual_distance(atoms, 4, weights, bias)
    before = distance(SIGNALS)
    atoms[:] = weights[:] = bias[:] = 0
    assert_array_equal(distance(SIGNALS), before)


def test_no_rows_give_no_rows(operator):
    assert operator(SIGNALS[:0]).shape == operator(SIGNALS)[:0].shape


def test_threads_may_share_an_operator(operator):
    batches = [normal(200, 20, seed=seed) for seed in range(16)]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(operator, batches)), list(map(operator, batches)))


def test_rows_of_the_wrong_length_are_refused(operator):
    with pytest.raises(InputError, match="length 20"):
        operator(SIGNALS[:, :19])


def test_weights_that_do_not_fit_together_are_refused(engine):
    with pytest.raises(InputError, match="bias"):
        engine.affine(WEIGHTS, BIAS[:-1])
    with pytest.raises(InputError, match="length 20"):
        engine.residual_distance(ATOMS, 4, WEIGHTS[:, :-1], BIAS)


@pytest.mark.parametrize("device", ["abacus", "cuda:99", "meta"])
def test_a_torch_device_that_cannot_compute_is_named(device):
    with pytest.raises(InputError, match=device):
        make_engine("torch", device=device)


def test_torch_ignores_the_callers_mixed_precision():
    import torch

    residual = make_engine("torch").sparse_residual(ATOMS, 4)
    with torch.autocast("cpu"):
        assert agreement(residual(SIGNALS), ATOMS, 4, SIGNALS) == 1
