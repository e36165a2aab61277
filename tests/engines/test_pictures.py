from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.fft import dctn

from cleann_backend.analysis.detectors import Sample, SpectrumPeak
from cleann_backend.analysis.detectors.spectrum import QUIET, WINDOW
from cleann_backend.analysis.imaging.resizing import resizer
from cleann_backend.engines import make_engine
from cleann_backend.witness.patches import _cells

SHAPES = [(3, 224, 224), (1, 16, 48), (1, 208, 256), (3, 28, 28), (2, 50, 70)]


@pytest.fixture(params=["numpy", "cpu"])
def engine(request):
    return make_engine(request.param)


@pytest.mark.parametrize("size", [2, 4, 8])
def test_the_cpu_cuts_and_resizes_as_the_plain_engine_does(size):
    images = np.random.default_rng(0).random((2, 3, 48, 64), np.float32)
    engines, window = list(map(make_engine, ("numpy", "cpu"))), np.array([40, 64])
    assert_allclose(*(each.cutter(images.shape[1:], size)(images) for each in engines))
    resizers = (resizer((48, 64), window, np.array([16, 8 * size]), each) for each in engines)
    assert_allclose(*(resize(images) for resize in resizers), atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrums_peak_is_the_same_by_every_path(shape, engine):
    rng = np.random.default_rng(0)
    images, weights = rng.normal(size=(3, *shape)), rng.uniform(0.5, 2, shape)
    power = dctn(images, axes=(1, 2, 3), norm="ortho") ** 2 * weights
    sums = sliding_window_view(power, (WINDOW, WINDOW), axis=(2, 3)).sum(axis=(4, 5))
    around = np.pad(sums, [(0, 0), (0, 0), *[(WINDOW // 2,) * 2] * 2], "edge")
    expected = (power / ((around - power) / WINDOW**2 + QUIET)).max(axis=(1, 2, 3))
    images[2, 0, 3, 5] = np.nan
    found = SpectrumPeak(weights.astype(np.float32)).observer(engine)(images.astype(np.float32))
    assert_allclose(found[:2, 0], expected[:2], rtol=2e-3)
    assert np.isnan(found[2, 0])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrums_weights_are_one_over_the_mean_power(shape, engine):
    images = np.random.default_rng(0).normal(size=(8, *shape)).astype(np.float32)
    power = np.mean(dctn(images.astype(np.float64), axes=(1, 2, 3), norm="ortho") ** 2, axis=0)
    fitted = SpectrumPeak.fit(
        Sample(images, np.zeros((8, 2)), np.arange(8)), SimpleNamespace(engine=engine)
    )
    assert_allclose(1 / fitted.weights, power, rtol=2e-3)


@pytest.mark.parametrize("shape", [(1, 12, 17), (3, 26, 26), (4, 5, 9)])
def test_the_kernel_cuts_the_windows_that_numpy_does(shape):
    images = np.random.default_rng(0).random((3, *shape), np.float32)
    found, expected = (make_engine(name).windows(shape, 5)(images) for name in ("cpu", "numpy"))
    assert np.array_equal(found, expected)
    assert np.array_equal(found[1], images[0, :, :5, 1:6].transpose(1, 2, 0).ravel())


@pytest.mark.parametrize(("rows", "columns"), [(8, 8), (9, 28)])
def test_the_kernel_sums_the_firing_that_numpy_does_and_keeps_nan(rows, columns):
    responses = np.random.default_rng(0).normal(size=(3 * rows * columns, 64)).astype(np.float32)
    responses[-1, 5] = np.nan
    given = 64, 7.0, _cells(rows), _cells(columns)
    found, expected = (make_engine(name).firing(*given)(responses) for name in ("cpu", "numpy"))
    assert np.allclose(found[:2], expected[:2], rtol=1e-4, atol=1e-4) and found[:2].any()
    assert np.isnan(found[2]).any()
