import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy.fft import dctn

from cleann_backend.analysis.detectors import Sample, SpectrumPeak
from cleann_backend.analysis.detectors.spectrum import QUIET, WINDOW

SHAPES = [(3, 224, 224), (1, 16, 48), (1, 208, 256), (3, 28, 28), (2, 50, 70)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrums_peak_is_the_same_by_every_path(shape):
    rng = np.random.default_rng(0)
    images, weights = rng.normal(size=(3, *shape)), rng.uniform(0.5, 2, shape)
    power = dctn(images, axes=(1, 2, 3), norm="ortho") ** 2 * weights
    sums = sliding_window_view(power, (WINDOW, WINDOW), axis=(2, 3)).sum(axis=(4, 5))
    around = np.pad(sums, [(0, 0), (0, 0), *[(WINDOW // 2,) * 2] * 2], "edge")
    expected = (power / ((around - power) / WINDOW**2 + QUIET)).max(axis=(1, 2, 3))
    images[2, 0, 3, 5] = np.nan
    found = SpectrumPeak(weights.astype(np.float32)).observer(None)(images.astype(np.float32))
    assert_allclose(found[:2, 0], expected[:2], rtol=2e-3)
    assert np.isnan(found[2, 0])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrums_weights_are_one_over_the_mean_power(shape):
    images = np.random.default_rng(0).normal(size=(8, *shape)).astype(np.float32)
    power = np.mean(dctn(images.astype(np.float64), axes=(1, 2, 3), norm="ortho") ** 2, axis=0)
    fitted = SpectrumPeak.fit(Sample(images, np.zeros((8, 2)), np.arange(8)), None)
    assert_allclose(1 / fitted.weights, power, rtol=2e-3)
