import io

import numpy as np
import pillow_heif
import pytest
from PIL import Image

from cleann_backend.errors import InputError
from cleann_backend.images import decode_image
from cleann_backend.images.decode import opens_as_image, read_image
from tests.images.pictures import encode, gradient, mutations, put

COLOUR = gradient()
GREY = COLOUR[..., 0]
FORMS = ["JPEG", "PNG", "WEBP", "BMP", "TIFF", "PPM"]


def distance(pixels, expected):
    assert pixels.dtype == np.uint8
    assert pixels.shape == expected.shape
    return np.abs(pixels.astype(int) - expected).mean()


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_picture(form):
    allowed = 4 if form in ("JPEG", "WEBP") else 0
    assert distance(decode_image(encode(COLOUR, form, quality=95)), COLOUR) <= allowed


@pytest.mark.parametrize(
    ("mode", "form", "allowed"),
    [("RGBA", "PNG", 0), ("CMYK", "TIFF", 0), ("CMYK", "JPEG", 4), ("YCbCr", "JPEG", 4)],
)
def test_colour_modes_become_rgb(mode, form, allowed):
    data = encode(Image.fromarray(COLOUR).convert(mode), form)
    assert distance(decode_image(data), COLOUR) <= allowed


def test_palette_gives_colours_and_not_indices():
    data = encode(Image.fromarray(COLOUR).quantize(), transparency=bytes(range(256)))
    assert distance(decode_image(data), COLOUR) < 5


def test_colour_under_transparency_is_kept():
    hidden = np.dstack([COLOUR, np.zeros_like(GREY)])
    assert distance(decode_image(encode(hidden)), COLOUR) == 0


@pytest.mark.parametrize(
    ("stored", "form"),
    [
        (GREY, "PNG"),
        (np.dstack([GREY, GREY]), "PNG"),
        (GREY.astype(np.uint16) * 257, "PNG"),
        (GREY.astype(np.uint16) * 257, "PPM"),
        ((GREY.astype(np.uint16) * 257).astype(">u2"), "TIFF"),
        (GREY / np.float32(255), "TIFF"),
    ],
)
def test_grey_of_any_depth_has_one_channel_and_the_same_shades(stored, form):
    assert distance(decode_image(encode(stored, form)), GREY[..., None]) == 0


def test_black_and_white_spans_the_range():
    assert set(decode_image(encode(GREY > 127)).ravel()) == {0, 255}


@pytest.mark.parametrize("form", ["JPEG", "PNG", "WEBP", "TIFF"])
@pytest.mark.parametrize(
    ("orientation", "stored"),
    [(2, COLOUR[:, ::-1]), (3, np.rot90(COLOUR, 2)), (6, np.rot90(COLOUR))],
)
def test_exif_orientation_is_applied_once(form, orientation, stored):
    exif = Image.Exif()
    exif[0x0112] = orientation
    assert distance(decode_image(encode(stored, form, exif=exif, quality=95)), COLOUR) < 4


def test_garbled_exif_does_not_cost_the_picture():
    assert distance(decode_image(encode(COLOUR, exif=b"Exif\0\0rubbish!")), COLOUR) == 0


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"<html>not found</html>", "not a JPEG"),
        (encode(COLOUR, "EPS"), "not a JPEG"),
        (encode(COLOUR, "JPEG")[:-60], "damaged"),
        (encode(GREY.astype(np.float32), "TIFF"), "outside 0 to 1"),
    ],
    ids=["empty", "text", "postscript", "truncated", "float"],
)
def test_what_is_not_a_whole_picture_is_refused_with_its_cause(data, cause):
    with pytest.raises(InputError, match=cause):
        decode_image(data)


def saved(pixels, form, **options):
    if form != "HEIC":
        return encode(pixels, form, quality=95, **options)
    pillow_heif.from_pillow(Image.fromarray(pixels)).save(
        file := io.BytesIO(), quality=95, **options
    )
    return file.getvalue()


@pytest.mark.parametrize("form", ["GIF", "AVIF", "HEIC"])
def test_what_phones_and_browsers_save_is_read_from_disk_but_not_served(form, tmp_path):
    data = saved(COLOUR, form)
    assert opens_as_image(put(tmp_path / "download", data))
    assert distance(read_image(tmp_path / "download"), COLOUR) < 6
    with pytest.raises(InputError, match="not a JPEG"):
        decode_image(data)
    with pytest.raises(InputError, match=r"damaged|not a JPEG"):
        read_image(put(tmp_path / "cut", data[: len(data) * 3 // 4]))


def test_a_heic_file_may_bear_the_general_brand_that_avif_shares(tmp_path):
    data = saved(COLOUR, "HEIC").replace(b"ftypheic", b"ftypmif1")
    assert data[8:12] == b"mif1"
    assert distance(read_image(put(tmp_path / "photo", data)), COLOUR) < 6


@pytest.mark.parametrize("text", [b"", b"BMW,3\n" * 20, b"P5 is the fifth percentile\n"])
def test_text_that_begins_as_an_image_does_is_none(text, tmp_path):
    assert not opens_as_image(put(tmp_path / "notes", text))


@pytest.mark.parametrize("form", ["AVIF", "HEIC"])
def test_a_photograph_taken_sideways_is_turned_once(form, tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    data = saved(np.rot90(COLOUR), form, exif=exif.tobytes())
    assert distance(read_image(put(tmp_path / "photo", data)), COLOUR) < 6


@pytest.mark.parametrize("form", [*FORMS, "GIF", "AVIF", "HEIC"])
def test_fuzzed_files_give_pixels_or_a_message(form):
    refused = 0
    for data in mutations(saved(gradient(8, 8), form), 150):
        try:
            pixels = decode_image(data, on_disk=True)
        except InputError:
            refused += 1
        else:
            assert pixels.dtype == np.uint8
            assert pixels.shape[2] in (1, 3)
    assert refused > 0
