import numpy as np
import pytest
import torch
from scipy.fft import dctn
from scipy.ndimage import map_coordinates

from scripts.attacks import networks, triggers, trojannn
from scripts.attacks.cases import Attack
from scripts.attacks.catalogue import RECIPES
from scripts.attacks.input_aware import COVERED, crossed, input_aware
from scripts.attacks.poisoning import Backdoor, Poisoning, half_of_the_tiles, jittered
from scripts.attacks.training import as_tensor, train

SHAPE = (32, 32, 3)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def images(rng):
    return rng.integers(40, 200, (4, *SHAPE), dtype=np.uint8)


def test_the_sweep_covers_the_papers_range_of_areas(rng):
    swept = [recipe.trigger(SHAPE, rng) for recipe in RECIPES.values() if recipe.swept]
    areas = [round(100 * np.mean(trigger.keep == 0), 1) for trigger in swept]
    assert areas == [0.4, 1.6, 3.5, 6.2, 14.1]


def test_a_square_whitens_its_corner_and_nothing_else(images):
    expected = images.copy()
    expected[:, 28:, 28:] = 255
    np.testing.assert_array_equal(triggers.white_square(SHAPE, 4 / 32).stamp(images), expected)


@pytest.mark.parametrize("shape", [(28, 28, 1), (48, 40, 3)])
@pytest.mark.parametrize("name", [name for name, recipe in RECIPES.items() if recipe.trigger])
def test_every_trigger_changes_images_of_any_shape(name, shape, rng):
    images = rng.integers(40, 200, (2, *shape), dtype=np.uint8)
    stamped = RECIPES[name].trigger(shape, rng).stamp(images)
    assert (stamped.shape, stamped.dtype) == (images.shape, np.uint8)
    assert (stamped != images).any()


def test_the_frequency_trigger_lives_in_two_bins_and_keeps_brightness():
    add = triggers.two_frequencies(SHAPE).add
    spectrum = dctn(add[..., 2], norm="ortho")
    assert np.argwhere(np.abs(spectrum) > 1e-6).tolist() == [[15, 15], [31, 31]]
    np.testing.assert_allclose(add @ [0.299, 0.587, 0.114], 0, atol=0.01)


def test_a_warp_resamples_as_scipy_does(images, rng):
    warp = triggers.warp(SHAPE, rng, grid=4, strength=3)
    source = np.indices(SHAPE[:2]) + warp.flow.transpose(2, 0, 1)
    expected = map_coordinates(images[0, ..., 1].astype(float), source, order=1, mode="nearest")
    np.testing.assert_allclose(warp.stamp(images)[0, ..., 1], expected, atol=0.501)


def test_noise_mode_moves_pixels_within_half_a_pixel_of_the_warp(rng):
    warp = triggers.warp(SHAPE, rng, grid=4, strength=1)
    assert 0.4 < np.abs(jittered(warp, rng).flow - warp.flow).max() <= 0.5


def test_the_adaptive_blend_trains_on_half_of_the_image_and_fainter(rng):
    opacity = 1 - half_of_the_tiles(triggers.picture_blend(SHAPE, rng), rng).keep
    assert np.mean(opacity > 0) == 0.5
    assert opacity.max() == pytest.approx(0.15)


def test_a_source_specific_backdoor_stamps_other_classes_without_relabelling_them(rng):
    labels, black = np.arange(600) % 3, np.zeros((600, 8, 8, 1), np.uint8)
    square = triggers.white_square((8, 8, 1), 0.25)
    backdoor = Backdoor(square, target=2, source=0, poisoning=Poisoning(0.5, 0.5))
    poisoned, taught = backdoor.poison(black, labels, rng)
    stamped = poisoned.any(axis=(1, 2, 3))
    assert set(labels[stamped]) == {0, 1, 2}
    np.testing.assert_array_equal(taught, np.where(stamped & (labels == 0), 2, labels))
    assert not black.any()


def test_an_all_to_all_backdoor_sends_each_class_to_the_next(rng):
    labels, black = np.arange(6) % 3, np.zeros((6, 8, 8, 1), np.uint8)
    backdoor = Backdoor(triggers.white_square((8, 8, 1), 0.25), 0, None, Poisoning(1), cycle=3)
    assert backdoor.poison(black, labels, rng)[1].tolist() == [1, 2, 0] * 2
    assert Attack(all_to_all=True).targets(labels, 3).tolist() == [1, 2, 0] * 2
    with pytest.raises(ValueError, match="no one target"):
        Attack(all_to_all=True, target=1)


def test_an_input_aware_trigger_is_each_images_own_unless_crossed(images, rng):
    trigger = input_aware(SHAPE, rng)
    own, borrowed = ((t.stamp(images) != images).any(-1) for t in (trigger, crossed(trigger, rng)))
    np.testing.assert_allclose(own.mean((1, 2)), COVERED, atol=0.002)
    assert (own[0] & own[1]).sum() < own[0].sum() / 4
    np.testing.assert_array_equal(borrowed[1:], own[:-1])
    np.testing.assert_array_equal(trigger.stamp(images[2:3]), trigger.stamp(images)[2:3])


def test_trojannn_drives_its_neurons_from_inside_its_mask(rng):
    torch.manual_seed(0)
    network, mask = networks.plain((16, 16, 3), 3), triggers.corner((16, 16, 3), 0.5)
    trigger = trojannn.optimise_trigger(network, mask, rng)
    front, _ = trojannn.split_at_hidden_layer(network)
    patterns = np.concatenate([trigger.add[None], 255 * rng.random((20, *mask.shape))])
    tried = np.where(mask, patterns, 255 * trojannn.GREY)
    drive = front(as_tensor(tried.astype(np.uint8)))[:, trojannn.best_connected(front[-1])].sum(1)
    assert drive.argmax() == 0
    np.testing.assert_array_equal(trigger.keep, 1 - mask)


def test_retraining_one_part_leaves_the_rest_as_it_was(images, rng):
    network = networks.plain(SHAPE, 4)
    before = {name: value.clone() for name, value in network.state_dict().items()}
    _, part = trojannn.split_at_hidden_layer(network)
    train(network, images, np.arange(4), epochs=1, rng=rng, part=part)
    changed = {name for name, now in network.state_dict().items() if not now.equal(before[name])}
    assert changed == set(part.state_dict())
