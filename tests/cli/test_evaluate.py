import shutil
from dataclasses import replace

import numpy as np
import onnx
import pytest

from cleann_backend import Shield
from tests.shield.victims import random_victim

NAMES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


@pytest.fixture
def evaluate(cleann, shield_path):
    def evaluate(clean, triggered, *options):
        sets = ["--clean", clean, "--triggered", triggered, "--target", 0]
        return cleann("evaluate", shield_path, *sets, "--json", *options)

    return evaluate


@pytest.fixture(scope="module")
def expected(shield_path, digits):
    shield = Shield.load(shield_path)
    clean, hit = (shield.predict(shield.prepare(x[:70])) for x in (digits.clean, digits.triggered))
    return {
        "accuracy": np.mean(clean.label == digits.labels[:70]),
        "false_alarms": np.mean(clean.verdict != 0),
        "detection": np.mean(hit.verdict != 0),
        "attack_success": np.mean((hit.label == 0) & (hit.verdict == 0)),
        "attack_served": np.mean(hit.label == 0),
        "label_recovery": np.mean(hit.label == digits.truth[:70]),
    }


@pytest.mark.parametrize("suffix", [".npz", ""])
def test_archives_and_class_folders_give_the_defined_figures(evaluate, data, expected, suffix):
    assert evaluate(data / f"clean{suffix}", data / f"triggered{suffix}").objects == [expected]


@pytest.fixture
def sets(data, tmp_path):
    """The clean and the triggered images, in folders that bear their classes' names."""
    for folder in [*data.glob("clean/*"), *data.glob("triggered/*")]:
        shutil.copytree(folder, tmp_path / folder.parent.name / NAMES[int(folder.name)])
    return tmp_path / "clean", tmp_path / "triggered"


def test_named_folders_follow_the_victims_own_names(cleann, shield_path, sets, expected, tmp_path):
    blueprint = Shield.load(shield_path).blueprint
    lines = tuple(f"{at} {name.title()}" for at, name in enumerate(NAMES))
    spec = blueprint.victim.spec.model_copy(update={"class_names": lines})
    Shield(replace(blueprint, victim=replace(blueprint.victim, spec=spec))).save(tmp_path / "named")
    (figures,) = cleann("evaluate", tmp_path / "named", "--clean", sets[0], "--json").objects
    assert figures["accuracy"] == expected["accuracy"]


def test_named_folders_are_refused_if_no_class_has_a_name(evaluate, sets):
    refused = evaluate(*sets)
    assert (refused.status, refused.out) == (1, "") and "--classes" in refused.err


def test_numbers_that_training_sorted_as_text_are_noticed(cleann, digits, tmp_path):
    onnx.save(random_victim((1, 28, 28), classes=12), tmp_path / "victim.onnx")
    settings = {"witness": "none", "preprocess": {"scale": 1}}
    shield = Shield.fit(tmp_path / "victim.onnx", digits.fit[:100], settings)
    shield.save(tmp_path / "shield")
    folders, said = sorted(map(str, range(12))), shield.predict(shield.prepare(digits.clean)).label
    rows = np.flatnonzero(said > 1)[:40]
    np.savez(tmp_path / "a.npz", images=digits.clean[rows], labels=np.array(folders)[said[rows]])
    words = ["evaluate", tmp_path / "shield", "--clean", tmp_path / "a.npz", "--json"]
    refused = cleann(*words)
    assert refused.status == 1 and "10 before 2" in refused.err
    (tmp_path / "names.txt").write_text("\n".join(folders))
    assert cleann(*words, "--classes", tmp_path / "names.txt").objects[0]["accuracy"] == 1


def test_named_classes_follow_the_classes_file(evaluate, sets, expected, tmp_path):
    names = tmp_path / "names.txt"
    names.write_text("\r\n".join([*NAMES, ""]), encoding="utf-8-sig")
    assert evaluate(*sets, "--classes", names).objects == [expected]
    names.write_text("\n".join(NAMES), encoding="utf-16")
    assert "save it as UTF-8" in evaluate(*sets, "--classes", names).err
    names.write_text("zero\none\n")
    assert "has 10 classes" in evaluate(*sets, "--classes", names).err


def test_a_skipped_file_shifts_no_label(evaluate, data, expected, tmp_path):
    clean = shutil.copytree(data / "clean", tmp_path / "clean")
    (clean / "0" / "0a.png").write_bytes(b"rubbish")
    outcome = evaluate(clean, data / "triggered")
    assert (outcome.status, outcome.objects) == (1, [expected])


def test_without_labels_only_what_needs_none_is_given(evaluate, digits, expected, tmp_path):
    np.save(tmp_path / "clean.npy", digits.clean[:70])
    np.save(tmp_path / "triggered.npy", digits.triggered[:70])
    outcome = evaluate(tmp_path / "clean.npy", tmp_path / "triggered.npy")
    assert outcome.objects == [expected | {"accuracy": None, "label_recovery": None}]


def test_the_table_gives_counts(cleann, shield_path, data, expected):
    lines = cleann("evaluate", shield_path, "--clean", data / "clean").out.splitlines()
    assert len(lines) == 2
    assert lines[0].endswith(f"{round(expected['accuracy'] * 70)} of 70")


@pytest.mark.parametrize(("target", "cause"), [([], "go together"), (["--target", 10], "0 to 9")])
def test_triggered_images_need_a_real_target(cleann, shield_path, data, target, cause):
    sets = ["--clean", data / "clean", "--triggered", data / "triggered"]
    outcome = cleann("evaluate", shield_path, *sets, *target)
    assert outcome.status == 1
    assert cause in outcome.err


@pytest.mark.parametrize(
    ("option", "figure"),
    [
        ("--min-accuracy", "accuracy"),
        ("--max-false-alarms", "false_alarms"),
        ("--max-attack-served", "attack_served"),
        ("--min-detection", "detection"),
        ("--max-attack-success", "attack_success"),
        ("--min-label-recovery", "label_recovery"),
    ],
)
def test_a_figure_passes_at_its_limit_and_fails_past_it(
    cleann, shield_path, digits, tmp_path, option, figure
):
    # With the images mixed and mislabelled, no figure is at 0 or 1.
    mixed = np.concatenate([digits.clean[:30], digits.triggered[:10]])
    np.savez(file := tmp_path / "mixed.npz", images=mixed, labels=np.full(40, 3))
    words = ["evaluate", shield_path, "--json", "--clean", file, "--triggered", file, "--target", 1]
    (figures,) = cleann(*words).objects
    assert cleann(*words, option, figures[figure]).status == 0
    failed = cleann(*words, option, figures[figure] + (1e-3 if "min" in option else -1e-3))
    assert (failed.status, failed.objects) == (3, [figures]) and "the limit of" in failed.err


@pytest.mark.parametrize(
    ("limit", "cause"),
    [(["--max-attack-served", 0.1], "not measured"), (["--min-accuracy", 95], "from 0 to 1")],
)
def test_a_limit_that_cannot_be_checked_is_an_error(cleann, shield_path, data, limit, cause):
    refused = cleann("evaluate", shield_path, "--clean", data / "clean.npz", *limit)
    assert refused.status == 1 and cause in refused.err
