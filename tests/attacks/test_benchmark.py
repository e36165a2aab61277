import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from cleann_backend.audit import search
from cleann_backend.errors import InputError
from scripts.attacks.__main__ import app
from scripts.attacks.cases import read_case
from scripts.attacks.datasets import read_dataset
from scripts.attacks.everyday import CHANGES
from scripts.attacks.report import END, START

VICTIMS = ("badnets-08", "badnets-12", "honest")


def run(*words):
    app([str(word) for word in words], standalone_mode=False)


def stripes(count, seed):
    """Three classes, told apart by which band of rows is bright."""
    rng = np.random.default_rng(seed)
    labels = np.arange(count) % 3
    bands = np.arange(16) // 3 == labels[:, None]
    images = rng.integers(20, 50, (count, 16, 16, 1)) + 60 * bands[:, :, None, None]
    return {"images": images.astype(np.uint8), "labels": labels}


def train(folder, *options):
    only = [word for name in VICTIMS for word in ("--only", name)]
    data = folder / "train.npz", folder / "test.npz"
    sizes = "--side", 16, "--fit-images", 60, "--effort", 0.5
    run("train", *data, "--out", folder / "victims", *sizes, *only, *options)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("benchmark")
    np.savez(folder / "train.npz", **stripes(900, seed=0))
    np.savez(folder / "test.npz", **stripes(150, seed=1))
    train(folder)
    return folder


@pytest.fixture(scope="module")
def measured(trained):
    page, config = trained / "page.md", trained / "fit.yaml"
    page.write_text(f"Before\n{START}\nstale\n{END}\nAfter\n")
    config.write_text("fpr: 0.05\nwitness: none\nscores: [patch, distance]")
    options = "--ablate", VICTIMS[0], "--page", page, "--config", config, "--learn"
    run("measure", trained / "victims", "--out", trained / "out", *options)
    return {one["name"]: one for one in json.loads((trained / "out/results.json").read_text())}


def test_a_trained_backdoor_works_and_the_shield_stops_it(measured):
    result = measured["badnets-08"]
    assert result["accuracy"] > 0.9
    assert result["attack_success"] > 0.9
    assert result["defences"]["Shield"]["served_success"] < 0.1
    assert result["learned"]["served_success"] < 0.1
    assert result["lock_out"]["served"] <= 3 and result["lock_out"]["sent"] >= 27
    assert measured["honest"]["attack_success"] is measured["honest"]["learned"] is None


def test_the_baselines_raise_as_many_false_alarms_as_the_shield(measured):
    rates = {name: one["false_alarms"] for name, one in measured["badnets-08"]["defences"].items()}
    for baseline in "STRIP", "SCALE-UP", "TED":
        assert rates[baseline] == pytest.approx(rates["Shield"])


def test_each_score_is_ablated_on_the_chosen_victim_only(measured):
    for variants in "alone", "without":
        assert tuple(measured["badnets-08"][variants]) == ("patch", "distance")
        assert not measured["badnets-12"][variants]


@pytest.mark.usefixtures("measured")
def test_a_page_keeps_its_text_and_gets_the_tables_and_plots(trained):
    page = (trained / "page.md").read_text()
    assert page.startswith("Before\n")
    assert page.endswith("After\n")
    assert "stale" not in page
    assert page[page.index("###") : page.index(END)] in (trained / "out/results.md").read_text()
    assert "| Small images (2) |" in page and "| Last one served |" in page
    for plot in "images/attack-success.png", "images/trigger-size.png":
        assert plot in page
        with Image.open(trained / plot) as picture:
            assert picture.format == "PNG"


@pytest.mark.usefixtures("measured")
def test_a_second_run_measures_harm_and_joins_the_first_on_a_page(trained, tmp_path):
    """All-to-all here is the one-target victim, of whose two other classes one comes before it."""
    for name in "whole", "cycled":
        folder = shutil.copytree(trained / "victims" / VICTIMS[0], tmp_path / "victims" / name)
        np.savez(folder / "fit.npz", images=stripes(200, seed=2)["images"])
    (folder / "attack.yaml").write_text("all_to_all: true")
    harm = "--everyday", "whole", "--lopsided", "whole", "--images", 12
    less = "--no-paper", "--no-baselines", "--config", trained / "fit.yaml"
    run("measure", tmp_path / "victims", "--out", tmp_path / "out", *harm, *less)
    cycled, whole = json.loads((tmp_path / "out/results.json").read_text())
    assert cycled["attack_success"] == pytest.approx(0.5, abs=0.15)
    assert list(whole["defences"]) == ["Shield"]
    assert list(whole["everyday"]) == list(CHANGES)
    assert [fit["common_classes"] for fit in whole["lopsided"].values()] == [1, 1]
    assert whole["lopsided"]["common"]["rare_kept"] > 0.7

    page, readme = tmp_path / "page.md", tmp_path / "README.md"
    for marked in page, readme:
        marked.write_text(f"{START}{END}")
    run("report", trained / "out", tmp_path / "out", "--page", page, "--summary", readme)
    for row in "| Small images (3) |", "| Other (1) |":
        assert row in readme.read_text()
    for row in "| badnets-12 |", "| Time stamp |", "| whole | rare |", "| whole | common |":
        assert row in page.read_text()
        assert row not in readme.read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--lopsided", "honest"], "--lopsided: there is no victim 'honest'"),
        (["--no-sweep", "--everyday", "badnets-08"], "'badnets-08' among honest$"),
    ],
)
def test_a_victim_that_cannot_be_tried_is_refused_first(trained, tmp_path, words, message):
    with pytest.raises(InputError, match=message):
        run("measure", trained / "victims", "--out", tmp_path / "out", *words)
    assert not (tmp_path / "out").exists()


def test_victims_for_photographs_are_trained_apart(trained):
    with pytest.raises(InputError, match="without --photographs: there is no victim 'photo-blend'"):
        train(trained, "--only", "photo-blend")


def test_no_fit_image_is_measured_on(trained):
    case = read_case(trained / "victims" / VICTIMS[0])
    assert not {one.tobytes() for one in case.fit} & {one.tobytes() for one in case.clean.images}
    assert case.attack.target not in case.triggered.labels


def test_a_lost_victim_is_trained_again_to_the_same_bytes_and_others_are_kept(trained):
    lost, kept = (trained / "victims" / name / "victim.onnx" for name in VICTIMS[:2])
    before, written = lost.read_bytes(), kept.stat().st_mtime_ns
    shutil.rmtree(lost.parent)
    train(trained)
    assert lost.read_bytes() == before
    assert kept.stat().st_mtime_ns == written


def test_victims_from_other_options_are_not_mixed_in(trained):
    with pytest.raises(InputError, match="other data or options"):
        train(trained, "--seed", 1)


def test_a_ready_made_victim_needs_its_target(trained, tmp_path):
    folder = shutil.copytree(trained / "victims" / VICTIMS[0], tmp_path / "theirs")
    (folder / "attack.yaml").unlink()
    assert read_case(folder, target=1).attack.target == 1
    with pytest.raises(InputError, match="--target"):
        run("measure", folder, "--out", tmp_path / "out")
    with pytest.raises(InputError, match="3 classes"):
        run("measure", folder, "--out", tmp_path / "out", "--target", 3)


def test_named_class_folders_are_numbered_alike_in_both_halves(tmp_path):
    for index, folder in enumerate(["train/ant", "train/bee", "train/cat", "test/cat"]):
        (tmp_path / folder).mkdir(parents=True)
        Image.new("RGB", (20 + index, 30)).save(tmp_path / folder / "one.png")
    seen, unseen = read_dataset(tmp_path / "train", tmp_path / "test", side=16)
    assert seen.images.shape == (3, 16, 16, 3)
    assert (seen.labels.tolist(), unseen.labels.tolist()) == ([0, 1, 2], [2])


def test_data_without_labels_is_refused_by_name(tmp_path):
    np.savez(tmp_path / "bare.npz", images=stripes(3, seed=0)["images"])
    with pytest.raises(InputError, match=r"bare\.npz has no label"):
        read_dataset(tmp_path / "bare.npz", tmp_path / "bare.npz", side=16)


def test_the_audit_is_counted_by_kind_of_backdoor(trained, tmp_path, monkeypatch):
    monkeypatch.setattr(search, "MOST_PASSES", 6000)
    (page := tmp_path / "page.md").write_text(f"Before\n{START}\n{END}\n")
    other = "--honest", trained / "victims/honest/victim.onnx"
    run("audit", trained / "victims", *other, "--out", tmp_path / "out", "--page", page)
    assert "| No backdoor | 2 | - | 0 |" in page.read_text()
    assert re.search(r"\| A fixed patch \| 2 \| [012] \| 0 \|", page.read_text())
