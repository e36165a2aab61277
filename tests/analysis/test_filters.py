import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cleann_backend.analysis.imaging import filters
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.learned.trigger import candidate_triggers, steadied

IMAGES = np.random.default_rng(0).random((2000, 3, 9, 11), np.float32)


@pytest.mark.parametrize("size", [3, 5])
def test_the_median_is_scipys(size):
    expected = ndimage.median_filter(IMAGES[0], (1, size, size))
    assert_array_equal(filters.median(IMAGES[0], size), expected)


def test_resampling_moves_pixels_by_a_share_of_the_side():
    moved = filters.resample(IMAGES[:1], np.ones(1), np.array([[0], [2 / 11]]))
    assert_allclose(moved[..., :-2], IMAGES[:1, ..., 2:], atol=1e-5)


def test_inpainting_fills_holes_from_around_them_and_nothing_else():
    image, holes = np.full((1, 9, 11), 0.25, np.float32), np.zeros((9, 11), bool)
    holes[2:7, 6:] = True
    filled = filters.inpaint(np.where(holes, np.float32(1), image), holes, 0 * image)
    assert_allclose(filled, image, atol=1e-5)
    assert_allclose(filters.inpaint(image, holes | True, 2 * image), 0.5)
    assert_array_equal(filters.inpaint(IMAGES[0], holes & False, image), IMAGES[0])


def test_a_blend_is_learned_and_undone():
    pixels, pattern = PixelStatistics.fit(IMAGES[:1000]), IMAGES[0]
    _, blend = candidate_triggers(0.7 * IMAGES[1000:] + 0.3 * pattern, 0, pixels)
    assert_allclose(blend.undo(0.7 * IMAGES[1] + 0.3 * pattern, pixels), IMAGES[1], atol=0.08)


def test_a_steadied_blend_keeps_no_ghost_of_the_subjects_edges():
    rng, scenes = np.random.default_rng(0), np.full((200, 3, 64, 64), 0.5, np.float32)
    for scene in scenes:
        for row, column in rng.integers(0, 64, (60, 2)):
            scene[:, row : row + 2, column : column + 2] = rng.random((3, 1, 1))
    pixels, pattern = PixelStatistics.fit(scenes[:100]), rng.random((3, 64, 64), np.float32)
    carriers = 0.9 * scenes[100:] + 0.1 * pattern
    _, blend = candidate_triggers(carriers, 0, pixels)
    unseen = 0.9 * scenes[0] + 0.1 * pattern
    plain, steady = (
        np.abs(each.undo(unseen, pixels) - scenes[0]).mean()
        for each in (blend, steadied(blend, carriers, pixels))
    )
    assert steady < plain / 2


def test_a_sticker_is_found_where_it_is():
    carriers = IMAGES[1000:].copy()
    carriers[..., 1:3, 4:8] = 1
    sticker, _ = candidate_triggers(carriers, 0, PixelStatistics.fit(IMAGES[:1000]))
    assert_array_equal(sticker.stamp(IMAGES[1000:]), carriers)
