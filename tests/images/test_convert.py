import numpy as np
import pytest
from PIL import Image

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess, to_input, to_pixels
from tests.images.pictures import gradient

PIXELS = np.random.default_rng(0).integers(0, 256, (4, 8, 6, 3), np.uint8)
PLANES = PIXELS.transpose(0, 3, 1, 2)
IMAGENET = {"mean": (0.485, 0.456, 0.406), "std": (0.229, 0.224, 0.225)}


def convert(images, shape=(3, 8, 6), dtype="float32", layout="NCHW", **preprocess):
    spec = TensorSpec(name="x", dtype=dtype, shape=shape)
    batch = to_input(images, Preprocess(**preprocess), spec, layout)
    assert batch.dtype == dtype
    assert batch.flags.c_contiguous
    return batch


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64"])
def test_default_is_the_victims_layout_between_0_and_1(dtype):
    np.testing.assert_allclose(convert(PIXELS, dtype=dtype), PLANES / 255, np.finfo(dtype).eps * 2)


def test_one_image_is_not_taken_for_a_stack_of_its_rows():
    with pytest.raises(InputError, match="put it in a list"):
        convert(PIXELS[0])
    assert len(convert([PIXELS[0]])) == 1
    assert len(convert(PIXELS[0], (1, 6, 3))) == 8  # These are grey images of the victim's size.


def test_uint8_victim_gets_pixels_unscaled():
    np.testing.assert_array_equal(convert(PIXELS, (8, 6, 3), "uint8", "NHWC"), PIXELS)
    np.testing.assert_array_equal(convert(PIXELS, dtype="uint8"), PLANES)
    np.testing.assert_array_equal(convert(PLANES, dtype="uint8"), PLANES)


def test_mean_and_std_are_in_the_victims_channel_order():
    batch = convert(PIXELS, (8, 6, 3), layout="NHWC", channel_order="bgr", **IMAGENET)
    expected = (PIXELS[..., ::-1] / 255 - IMAGENET["mean"]) / IMAGENET["std"]
    np.testing.assert_allclose(batch, expected, atol=1e-6)


@pytest.mark.parametrize("settings", [{}, IMAGENET, {"channel_order": "bgr", "scale": 1}])
def test_to_pixels_undoes_to_input(settings):
    pixels = to_pixels(convert(PIXELS, **settings), Preprocess(**settings), "NCHW")
    np.testing.assert_array_equal(pixels, PIXELS)


def test_the_victims_own_tensor_is_not_copied():
    batch = convert(PIXELS)
    assert convert(batch, **IMAGENET) is batch


def test_grey_and_colour_stand_in_for_each_other():
    grey = PIXELS[..., :1]
    colour = grey.repeat(3, -1)
    np.testing.assert_array_equal(convert(grey[..., 0]), convert(colour))
    np.testing.assert_array_equal(convert(colour, (1, 8, 6)), convert(grey, (1, 8, 6)))


def test_mixed_sizes_are_resized_to_the_victims():
    batch = convert([gradient(80, 60), gradient(33, 200), gradient(500, 500)])
    assert batch.shape == (3, 3, 8, 6)
    assert np.ptp(batch, axis=0).max() < 0.03


def test_one_size_scales_the_shorter_side_then_crops_the_centre():
    photo = np.random.default_rng(0).integers(0, 256, (60, 90, 3), np.uint8)
    expected = (
        Image.fromarray(photo).resize((36, 24), Image.Resampling.BILINEAR).crop((10, 4, 26, 20))
    )
    batch = convert([photo], (16, 16, 3), "uint8", "NHWC", size=24)
    np.testing.assert_allclose(batch[0].astype(int), np.asarray(expected), atol=1)


def test_crop_alone_resizes_nothing():
    np.testing.assert_array_equal(
        convert(PIXELS, (3, 2, 2), crop=2), convert(PIXELS)[..., 3:5, 2:4]
    )


def test_free_size_is_the_images_or_the_configured_one():
    assert convert(PIXELS, (3, -1, -1)).shape == (4, 3, 8, 6)
    assert convert([gradient(9, 20), gradient(30, 10)], (3, -1, -1), size=5).shape == (2, 3, 5, 5)


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        ([], {}, "no images"),
        (PIXELS, {"size": (4, 4)}, "give 4x4, but the victim takes 8x6"),
        (PIXELS, {"crop": 7}, "cannot crop 7x7"),
        (PIXELS, {"shape": (1, 8, 6), **IMAGENET}, "mean has 3 values"),
        (PIXELS, {"dtype": "uint8", "mean": 128}, "uint8 input cannot hold"),
        (PIXELS, {"dtype": "float16", "std": 1e-9}, "float16 input cannot hold"),
        (PIXELS, {"mean": (103.9, 116.8, 123.7)}, "set preprocess.scale to 1"),
        (PIXELS, {"shape": (5, 8, 6)}, "5 channels"),
        (PLANES, {}, r"\[N, H, W, C\]"),
        (PIXELS.astype(int), {}, "int64"),
        (PIXELS / 255, {}, "save pixels as uint8"),
        (PLANES * np.nan, {}, "NaN"),
        (PLANES / 255, {"dtype": "uint8"}, "fractions"),
        ([gradient(8, 8), gradient(9, 9)], {"shape": (3, -1, -1)}, "set preprocess.size"),
    ],
)
def test_what_cannot_be_converted_says_why(images, options, cause):
    with pytest.raises(InputError, match=cause):
        convert(images, **options)
