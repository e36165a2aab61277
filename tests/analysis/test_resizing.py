import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from cleann_backend.analysis.imaging import augmenting
from cleann_backend.analysis.imaging.resizing import resizer


@pytest.mark.parametrize("size", [(20, 33), (130, 90), (16, 32), (96, 80)])
def test_the_middle_is_resized_as_pillow_does(size):
    image = np.random.default_rng(0).random((64, 80), np.float32)
    resized = resizer(image.shape, np.array([50, 60]), np.array(size))(image[None, None])
    expected = Image.fromarray(image).resize(size[::-1], Image.Resampling.BICUBIC, (10, 7, 70, 57))
    assert_allclose(resized[0, 0], expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(3, 224, 160), (1, 170, 200)])
def test_large_images_are_jittered_as_small_ones_are(shape, monkeypatch):
    images = np.random.default_rng(0).random((3, *shape), np.float32)
    quick = augmenting.jitter(images, np.random.default_rng(1))
    monkeypatch.setattr(augmenting, "LONG_SIDE", 1000)
    assert np.abs(quick - augmenting.jitter(images, np.random.default_rng(1))).max() < 1e-6
