import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.fft import dct, dctn

from cleann_backend.analysis.imaging.dct import (
    dct_matrix,
    default_patch_size,
    patch_basis,
    to_patches,
    zigzag,
)


def test_zigzag_is_the_order_of_jpeg():
    assert zigzag(4).tolist() == [0, 1, 4, 8, 5, 2, 3, 6, 9, 12, 13, 10, 7, 11, 14, 15]
    assert zigzag(8)[:10].tolist() == [0, 1, 8, 16, 9, 2, 3, 10, 17, 24]


@pytest.mark.parametrize("size", [1, 3, 28, 224, 299])
def test_the_matrix_is_scipys(size):
    expected = dct(np.eye(size), axis=0, norm="ortho").astype(np.float32)
    assert_allclose(dct_matrix(size), expected, rtol=2e-7, atol=1e-15)


@pytest.mark.parametrize("size", [4, 8])
@pytest.mark.parametrize("channels", [1, 3])
def test_each_patch_has_the_dct_that_scipy_gives(size, channels):
    images = np.random.default_rng(0).random((2, channels, 2 * size, 3 * size), np.float32)
    found = (to_patches(images, size) @ patch_basis(size, channels).T).reshape(2, 2, 3, -1)
    for image, row, column in np.ndindex(2, 2, 3):
        patch = images[image, :, row * size :, column * size :][:, :size, :size]
        expected = dctn(patch, axes=(1, 2), norm="ortho").reshape(channels, -1)[:, zigzag(size)]
        assert_allclose(found[image, row, column], expected.T.ravel(), atol=1e-5)


def test_a_ragged_edge_is_mirrored_into_a_whole_patch():
    image = np.arange(30, dtype=np.float32).reshape(1, 1, 5, 6)
    patches = to_patches(image, 4)
    assert patches.shape == (4, 16)
    assert_array_equal(patches[3, :8], [28, 29, 29, 28, 28, 29, 29, 28])


def test_patches_are_larger_past_32_pixels():
    assert [default_patch_size(*size) for size in [(28, 28), (32, 32), (32, 33)]] == [4, 4, 8]
