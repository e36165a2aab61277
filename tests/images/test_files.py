import io
import os
from pathlib import Path

import numpy as np
import pytest

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess, to_input
from cleann_backend.images.files import BATCH, ImageFiles
from tests.images.pictures import encode, gradient, mutations, put

STACK = np.random.default_rng(0).integers(0, 256, (5, 6, 6, 3), np.uint8)
SPEC = TensorSpec(name="x", dtype="float32", shape=(6, 6, 3))


def prepare(images):
    return to_input(images, Preprocess(), SPEC, "NHWC")


def read_all(*paths):
    """The names read, their input tensors, and the reasons for what was skipped."""
    skipped, names, tensors = [], [], []

    def skip(name, reason):
        skipped.append(f"{Path(name).name}: {reason}")

    files = ImageFiles.find(paths, skip)
    for indices, batch in files.batches(prepare, skip):
        assert len(indices) == len(batch) <= BATCH
        names += [Path(files.entries[index].name).name for index in indices]
        tensors += list(batch)
    return names, np.array(tensors), skipped


def entries(*paths):
    return ImageFiles.find(paths, pytest.fail).entries


def test_names_as_people_write_them_are_found_in_natural_order(tmp_path):
    names = ["2.PNG", "10.png", "café au lait.JPG", "no-extension"]
    for name in names:
        put(tmp_path / "mes photos" / name)
    assert read_all(tmp_path)[::2] == (names, [])


def test_stray_files_and_looping_links_are_passed_over_in_silence(tmp_path):
    put(tmp_path / "a.png")
    for name in ".DS_Store", "._a.png", "Thumbs.db", "labels.csv", "__MACOSX/a.png", ".git/b.png":
        put(tmp_path / name, b"BMW,3\n")
    (tmp_path / "again").symlink_to(tmp_path)
    assert read_all(tmp_path)[::2] == (["a.png"], [])


def test_each_unreadable_file_is_named_and_the_rest_go_on(tmp_path):
    put(tmp_path / "good.png")
    put(tmp_path / "cut.png", encode(gradient())[:99])
    put(tmp_path / "phone.heic", b"\0\0\0\x18ftypheic")
    put(tmp_path / "text.npz", b"text")
    (tmp_path / "gone.png").symlink_to(tmp_path / "nowhere")
    os.mkfifo(tmp_path / "pipe.png")
    names, _, skipped = read_all(tmp_path)
    assert names == ["good.png"]
    named = sorted(line.split(":")[0] for line in skipped)
    assert named == ["cut.png", "gone.png", "phone.heic", "pipe.png", "text.npz"]


def test_a_wrong_path_or_an_empty_folder_stops_at_once(tmp_path):
    with pytest.raises(InputError, match="found no images"):
        entries(tmp_path)
    with pytest.raises(InputError, match="typo: no such file"):
        entries(put(tmp_path / "a.png"), tmp_path / "typo")


@pytest.mark.parametrize(
    "stored", [STACK, np.asfortranarray(STACK), STACK / 255, (STACK / 255).astype(">f4")]
)
def test_arrays_give_the_same_input_however_they_were_saved(tmp_path, stored):
    np.save(tmp_path / "a.npy", stored)
    np.savez_compressed(tmp_path / "b.npz", images=stored)
    names, tensors, _ = read_all(tmp_path)
    assert names[4:6] == ["a.npy[4]", "b.npz[0]"]
    np.testing.assert_allclose(tensors, np.concatenate([STACK, STACK]) / 255, atol=1e-6)


def test_three_axes_are_one_colour_image_or_many_grey_ones(tmp_path):
    np.save(tmp_path / "one.npy", STACK[0])
    np.save(tmp_path / "grey.npy", STACK[..., 0])
    assert len(read_all(tmp_path / "one.npy")[0]) == 1
    assert len(read_all(tmp_path / "grey.npy")[0]) == 5


def test_more_array_files_than_a_process_may_open_are_streamed(tmp_path):
    for number in range(1100):
        np.save(tmp_path / f"{number}.npy", STACK[:1])
    files = ImageFiles.find([tmp_path], pytest.fail)
    before = len(list(Path("/dev/fd").iterdir()))
    for _ in files.batches(prepare, pytest.fail):
        assert len(list(Path("/dev/fd").iterdir())) <= before + 2


def test_a_nan_costs_only_its_own_image(tmp_path):
    floats = STACK / 255
    floats[2, 0, 0, 0] = np.nan
    np.save(tmp_path / "a.npy", floats)
    names, _, skipped = read_all(tmp_path)
    assert len(names) == 4
    assert skipped == ["a.npy[2]: the image holds NaN or infinity"]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"x_test": STACK}, "holds ['x_test'] and no `images`"),
        ({"images": np.array([print], object)}, "pickled"),
        ({"images": STACK.astype(int)}, "int64"),
        ({"images": STACK.reshape(5, -1)}, "shape [5, 108]"),
        ({"images": STACK[:, :2] / 255}, "victim's input form"),
    ],
)
def test_a_wrong_array_is_named_once(tmp_path, arrays, cause):
    np.savez(tmp_path / "bad.npz", **arrays)
    names, _, [skipped] = read_all(put(tmp_path / "good.png"), tmp_path / "bad.npz")
    assert names == ["good.png"]
    assert cause in skipped


def test_a_flipped_bit_in_an_archive_is_noticed_and_named_once(tmp_path):
    np.savez(tmp_path / "a.npz", images=STACK.repeat(99, 0))
    data = bytearray((tmp_path / "a.npz").read_bytes())
    data[20_000] ^= 1
    names, _, [skipped] = read_all(put(tmp_path / "a.npz", data))
    assert not names
    assert "CRC" in skipped


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_fuzzed_arrays_are_read_or_named(tmp_path, suffix):
    file = io.BytesIO()
    np.save(file, STACK) if suffix == "npy" else np.savez_compressed(file, images=STACK)
    good = put(tmp_path / "good.png")
    for data in mutations(file.getvalue(), 200):
        names, _, skipped = read_all(good, put(tmp_path / f"fuzzed.{suffix}", data))
        assert names[0] == "good.png"
        assert len(names) > 1 or skipped
