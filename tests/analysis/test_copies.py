"""Copies of an image count once, and distinct images are not taken for copies."""

import io

import numpy as np
import pytest
from PIL import Image

from cleann_backend import Shield
from cleann_backend.analysis.imaging.copies import copy_distance, distinct, thumbnails
from cleann_backend.analysis.imaging.filters import blur


def kept(images):
    small = thumbnails(np.float32(images).transpose(0, 3, 1, 2))
    return distinct(small, copy_distance(small))


def through_pillow(image, change):
    changed = change(Image.fromarray(image.squeeze()))
    return np.asarray(changed).reshape(image.shape)


def resaved(image):
    def as_jpeg(picture):
        picture.save(file := io.BytesIO(), "JPEG", quality=80)
        return Image.open(file)

    return through_pillow(image, as_jpeg)


def cropped(image):
    height, width, _ = image.shape
    box = (0.06 * width, 0, width, 0.94 * height)
    return through_pillow(image, lambda picture: picture.resize((width, height), box=box))


COPYING = {
    "shifted": lambda image: resaved(np.roll(image, (1, -1), (0, 1))),
    "padded": lambda image: np.pad(image, [(2, 0), (2, 0), (0, 0)])[:-2, :-2],
    "mirrored": lambda image: resaved(image[:, ::-1]),
    "cropped": cropped,
    "darker": lambda image: np.uint8(200 * (np.roll(image, 1, 0) / 255) ** 1.1),
}


@pytest.fixture(params=["digits", "colour"])
def originals(request, digits):
    if request.param == "digits":
        return digits.fit[:40]
    rng = np.random.default_rng(0)
    clouds = blur(rng.normal(size=(40, 1, 60, 90)) + rng.normal(0, 0.3, (40, 3, 60, 90)), 3)
    return np.uint8(np.clip(128 + 40 * clouds / clouds.std(), 0, 255)).transpose(0, 2, 3, 1)


@pytest.mark.parametrize("how", COPYING)
def test_the_first_of_each_pair_is_kept(originals, how):
    found = kept([*originals, *map(COPYING[how], originals)])
    assert found[:40].sum() >= 38 and found[40:].sum() <= 2


def test_many_copies_of_each_count_once_in_any_order(originals):
    copies = [
        copy(image) for copy in COPYING.values() for image in (*originals, *originals[:, :, ::-1])
    ]
    assert 38 <= kept(np.random.default_rng(0).permutation(copies)).sum() <= 44


def test_handwritten_digits_are_alike_but_no_copies(digits):
    assert kept(digits.train[:500]).mean() > 0.97


def test_the_same_shapes_in_other_colours_are_no_copies(digits):
    red, blue = (digits.fit[:40] * np.uint8(colour) for colour in ([1, 0, 0], [0, 0, 1]))
    assert kept([*red, *np.roll(blue, 1, 1)]).sum() >= 78


def test_a_long_pan_is_not_one_image():
    strip = blur(np.random.default_rng(0).normal(size=(32, 400)), 1.5)
    assert 30 <= kept([strip[:, at : at + 32, None] for at in range(368)]).sum() <= 125


@pytest.mark.parametrize("shape", [(1, 32, 32, 3), (9, 1, 40, 1), (9, 8, 8, 3), (9, 16, 300, 4)])
def test_any_shape_is_taken_and_a_blank_is_no_copy_of_a_picture(shape):
    images = np.random.default_rng(0).random(shape)
    images[0] = 0.5
    assert kept(images).all()


def test_a_fit_is_not_misled_by_shifted_copies(victim_path, digits):
    moves = [(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1)]
    images = [resaved(np.roll(image, by, (0, 1))) for by in moves for image in digits.fit[:40]]
    shield = Shield.fit(victim_path, np.array(images))
    assert 38 <= shield.blueprint.summary.images <= 40
    answer = shield.explain(shield.prepare(digits.clean[:300]))
    assert np.mean(answer.prediction.label != answer.suspect) < 0.02
