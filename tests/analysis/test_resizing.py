import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from cleann_backend.analysis.resizing import resizer


@pytest.mark.parametrize("size", [(20, 33), (130, 90), (16, 32), (96, 80)])
def test_the_middle_is_resized_as_pillow_does(size):
    image = np.random.default_rng(0).random((64, 80), np.float32)
    resized = resizer(image.shape, np.array([50, 60]), np.array(size))(image[None, None])
    expected = Image.fromarray(image).resize(size[::-1], Image.Resampling.BICUBIC, (10, 7, 70, 57))
    assert_allclose(resized[0, 0], expected, atol=1e-4)
