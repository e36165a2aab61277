import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.distance import cdist

from cleann_backend.analysis.algebra import outliers
from cleann_backend.analysis.imaging import morphology


def distances(samples, points, shrinkage=0):
    weights, bias = outliers.fit_whitening(samples, shrinkage)
    return np.square(points @ weights.T + bias).sum(axis=1)


def test_whitened_length_is_the_mahalanobis_distance():
    rng = np.random.default_rng(0)
    samples, points = rng.normal(3, 1, (2, 200, 5)) @ rng.normal(size=(5, 5))
    inverse = np.linalg.inv(np.cov(samples.T))
    expected = cdist(points, samples.mean(axis=0)[None], "mahalanobis", VI=inverse)[:, 0] ** 2
    assert_allclose(distances(samples, points), expected, rtol=1e-3)


def test_identical_samples_give_finite_distances():
    assert np.isfinite(distances(np.ones((9, 3)), np.zeros((1, 3)), 0.1)).all()


def test_the_chebyshev_threshold_holds_under_heavy_tails():
    samples, points = np.random.default_rng(0).standard_t(2.5, (2, 20_000, 4))
    threshold = outliers.chebyshev_threshold(4, 0.02)
    rate = np.mean(distances(samples, points) > threshold)
    assert 0 < rate <= 0.02 <= outliers.chebyshev_bound(4, threshold, len(samples), 1)


def test_the_bound_tends_to_the_rate_asked_for_and_never_falls_below_d_over_n():
    threshold = outliers.chebyshev_threshold(48, outliers.tail_probability(0.01, 64))
    assert outliers.chebyshev_bound(48, threshold, 10**12, 64) == pytest.approx(0.01, rel=1e-4)
    assert outliers.chebyshev_bound(85, 1e12, 430, 1) == pytest.approx(85 / 430)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_erosion_then_dilation_is_an_opening(size):
    masks = (np.random.default_rng(size).random((3, 12, 12)) < 0.7).astype(np.uint8)
    opened = morphology.dilate(morphology.erode(masks, size), size)
    assert_array_equal(opened, ndimage.binary_opening(masks, np.ones((1, size, size))))


def test_an_upsampled_mask_is_cut_to_the_image():
    pixels = morphology.upsample(np.array([[[0, 1]]]), 2, 2, 3)
    assert pixels.tolist() == [[[[0, 0, 1], [0, 0, 1]]]]
