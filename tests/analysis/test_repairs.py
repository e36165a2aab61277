"""Each repair takes out the kind of trigger that it is for, and leaves the rest of the image."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from cleann_backend.analysis.decision.repairs import ZOOM_IN, ZOOM_OUT, Repairer
from cleann_backend.analysis.detectors import Recipe, Sample, SpectrumPeak
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.engines import make_engine

RNG = np.random.default_rng(0)
SCENES = 0.4 + ndimage.gaussian_filter(RNG.normal(0, 0.6, (200, 3, 32, 32)), (0, 1, 4, 4))
SCENES = (SCENES + RNG.normal(0, 0.004, SCENES.shape)).astype(np.float32)
CLEAN, COLD = SCENES[0], np.full((8, 8), 0.2, np.float32)


@pytest.fixture(scope="module")
def repairer():
    recipe = Recipe(None, None, False, make_engine("numpy"), RNG)
    spectrum = SpectrumPeak.fit(Sample(SCENES[1:], None, None), recipe)
    return Repairer(PixelStatistics.fit(SCENES[1:]), spectrum, 4)


def marked(*where):
    image = CLEAN.copy()
    image[:, *where] = 1
    return image


def hot_at(row, column):
    heat = COLD.copy()
    heat[row, column] = 5
    return heat


def left_of(trigger, repaired):
    """The share of the trigger's energy that the repair still differs from the clean image by."""
    return np.square(repaired - CLEAN).sum() / np.square(trigger - CLEAN).sum()


STICKER = marked(slice(24, 28), slice(24, 28))


def test_the_window_takes_out_a_hot_sticker_and_leaves_all_beyond_it(repairer):
    repaired = repairer.first(STICKER, hot_at(6, 6))["window"]
    assert left_of(STICKER, repaired) < 0.1
    assert_array_equal(repaired[:, :16], CLEAN[:, :16])


def test_with_no_hot_patch_the_window_goes_by_hard_edges(repairer):
    assert left_of(STICKER, repairer.first(STICKER, COLD)["window"]) < 0.1


def test_the_other_window_finds_the_sticker_when_a_decoy_is_hotter(repairer):
    decoy = hot_at(0, 0)
    assert left_of(STICKER, repairer.first(STICKER, decoy)["window"]) > 0.99
    assert left_of(STICKER, repairer.quick(STICKER, decoy)["other window"]) < 0.1


def test_the_spot_changes_only_the_hot_patch_and_its_neighbours(repairer):
    repaired = repairer.tight(STICKER, hot_at(6, 6))["spot"]
    assert left_of(STICKER, repaired) < 0.1
    assert_array_equal(repaired[:, :20], CLEAN[:, :20])
    assert_array_equal(repaired[..., :20], CLEAN[..., :20])


@pytest.mark.parametrize("heat", [COLD, 10 * COLD], ids=["nowhere", "everywhere"])
def test_there_is_no_spot_if_the_heat_is(repairer, heat):
    assert repairer.tight(STICKER, heat) == {}


@pytest.mark.parametrize(
    ("repair", "trigger"),
    [
        ("smoothed", marked(slice(2, None, 5), slice(2, None, 5))),
        ("specks", marked(16)),
        ("odd pixels", marked(slice(3, 8), slice(3, 8))),
        ("wave", CLEAN + np.float32(0.1 * np.cos(np.pi * 12 * (np.arange(32) + 0.5) / 32))),
    ],
)
def test_a_thorough_repair_takes_out_its_kind(repairer, repair, trigger):
    assert left_of(trigger, repairer.thorough(trigger)[repair]) < 0.1


def test_zooming_moves_a_mark_from_where_it_was_learned(repairer):
    def offset(image):
        return np.array(ndimage.center_of_mass(image[0])) - 15.5

    mark = np.zeros_like(CLEAN)
    mark[:, 22:26, 6:10] = 1
    assert_allclose(offset(repairer.quick(mark, COLD)["zoomed in"]), ZOOM_IN * offset(mark), 0.02)
    assert_allclose(offset(repairer.thorough(mark)["zoomed out"]), ZOOM_OUT * offset(mark), 0.02)


def test_no_repair_writes_to_its_input(repairer):
    image, heat = STICKER.copy(), hot_at(6, 6)
    for repair in repairer.first, repairer.tight, repairer.quick:
        repair(image, heat)
    repairer.thorough(image)
    assert_array_equal(image, STICKER)
