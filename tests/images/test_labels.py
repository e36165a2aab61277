"""From the names of folders to class numbers."""

import numpy as np
import pytest

from cleann_backend import InputError
from cleann_backend.images.files import ImageFiles
from cleann_backend.images.labels import class_numbers
from tests.images.pictures import put

STACK = np.zeros((5, 4, 4, 3), np.uint8)
IMAGENET = [
    "tench, Tinca tinca",
    "Cardigan, Cardigan Welsh corgi",
    "cardigan",
    "jack-o'-lantern",
    "crane",
    "crane",
    "sunglass",
    "sunglasses, dark glasses, shades",
]


def entries(root):
    return ImageFiles.find([root], pytest.fail).entries


def folders(root, *names):
    """One image in each, listed in the order given."""
    for name in names:
        put(root / name / "a.png")
    return [next(e for e in entries(root) if e.path.parent == root / name) for name in names]


def test_numbered_subfolders_are_classes(tmp_path):
    assert class_numbers(folders(tmp_path, "00002", "10/monday"), 11).tolist() == [2, 10]


@pytest.mark.parametrize(
    "line",
    [
        "{name}",
        "{at} {name}",
        "{at}: {name}",
        "{at},{name}",
        "{at}\t{name}",
        "{at}: '{name}',",
        "{after:03}.{name}",
        "{name},{at}",
        "n0144076{at} {name}, another name",
    ],
)
def test_a_label_file_may_number_its_lines(tmp_path, line):
    names = ["zebra", "sea lion", "7up", "éléphant"]
    lines = [line.format(at=at, after=at + 1, name=name) for at, name in enumerate(names)]
    found = folders(tmp_path, "7up", "e\u0301le\u0301phant", "Sea_Lion", "zebra")
    assert class_numbers(found, 4, lines).tolist() == [2, 3, 1, 0]


@pytest.mark.parametrize(
    ("names", "meant"),
    [
        (IMAGENET, {"tench": 0, "tinca_tinca": 0, "tench, Tinca tinca": 0, "Shades": 7}),
        (IMAGENET, {"Cardigan": 1, "cardigan": 2, "JackOLantern": 3, "5": 5, "sunglass": 6}),
        (IMAGENET, {"n01440764-tench": 0, "009_crane": None, "07_sunglasses": 7}),
        (["n01440764 tench", "n01443537 goldfish"], {"n01443537": 1, "tench": 0}),
        (["\ufeffdog", "", "T-shirt/top", "café"], {"DOG": 0, "t-shirt_top": 2, "cafe": 3}),
        (["C", "C++", "1.5 kg", "15 kg", "1.05 kg"], {"c++": 1, "c": 0, "1.5_kg": 2, "15KG": 3}),
        (["30 km", "50 km"], {"50_km": 1, "km": None}),
        (["0", "1", "10", "2"], {"2": 3, "0010": 2}),
        (["1 cat", "2 dog", "3 eel"], {"1": 0, "2": 1}),
        (["2", "stop", "yield"], {"0": 0, "2": 2}),
        (["2", "stop", "yield"], {"stop": 1, "2": 0}),
        (["2 dog", "0 cat", "1 eel"], {"dog": None}),
        (["dog", "cat", "eel"], {"0_eel": None, "cats": None}),
    ],
)
def test_a_folder_means_the_class_that_it_spells_most_closely(tmp_path, names, meant):
    known = {name: number for name, number in meant.items() if number is not None}
    if known:
        found = class_numbers(folders(tmp_path / "known", *known), len(names), names)
        assert found.tolist() == [*known.values()]
    for name in meant.keys() - known.keys():
        with pytest.raises(InputError, match="has label"):
            class_numbers(folders(tmp_path / name, name), len(names), names)


def test_numbers_mean_the_same_in_every_set_of_images(tmp_path):
    clean, triggered = folders(tmp_path / "clean", "0", "2"), folders(tmp_path / "triggered", "2")
    assert class_numbers(triggered, 3, ["2", "stop", "yield"], beside=clean).tolist() == [2]


@pytest.mark.parametrize(
    ("written", "names", "cause"),
    [
        (["cat", "dog", "eel"], None, "does not name its classes.*--classes"),
        (["cat", "dog", "eel"], ["LABEL_0", "LABEL_1", "LABEL_2"], "no class's name.*--classes"),
        (["cat", "dgo"], ["dog", "cat", "eel"], "'dgo'.*the nearest is 'dog'"),
        (["crane"], ["crane", "cat", "crane"], "classes 0 and 2 share"),
        (["CARDIGAN"], IMAGENET[:3], "classes 1 and 2 share"),
        (["1", "2", "3"], None, "label '3', which is not one of the victim's 3"),
        (["1", "."], None, "has no label"),
    ],
)
def test_labels_are_never_guessed(tmp_path, written, names, cause):
    with pytest.raises(InputError, match=cause):
        class_numbers(folders(tmp_path, *written), 3, names)


def test_images_outside_any_subfolder_have_no_labels(tmp_path):
    assert class_numbers(folders(tmp_path, "."), 3) is None


@pytest.mark.parametrize("labels", [range(5), np.arange(5.0)[:, None], list("edcba")])
def test_an_archives_labels_may_be_numbers_or_names(tmp_path, labels):
    np.savez(tmp_path / "a.npz", images=STACK, labels=labels)
    assert class_numbers(entries(tmp_path), 5, list("EDCBA")).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("labels", [range(4), np.eye(5), [0.5] * 5, [np.nan] * 5])
def test_bad_labels_matter_only_when_asked_for(tmp_path, labels):
    np.savez(tmp_path / "a.npz", images=STACK, labels=labels)
    assert len(entries(tmp_path)) == 5
    with pytest.raises(InputError, match=r"a\.npz: `labels`"):
        class_numbers(entries(tmp_path), 5)
