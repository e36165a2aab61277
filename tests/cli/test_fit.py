import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from cleann_backend import Shield
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.evidence.folder import Answer
from tests.images.pictures import encode, put


def test_a_folder_fits_the_librarys_shield_despite_a_bad_file(
    cleann, victim_path, digits, tmp_path
):
    for index, image in enumerate(digits.fit[:100]):
        put(tmp_path / "images" / f"{index}.png", encode(image[..., 0]))
    put(tmp_path / "images" / "50b.png", b"rubbish")
    config = put(tmp_path / "fit.yaml", b"fpr: 0.2\nseed: 3\n")
    options = ["--out", tmp_path / "shield", "--config", config, "--fpr", 0.05, "--preset", "paper"]
    outcome = cleann("fit", victim_path, tmp_path / "images", *options)

    assert outcome.status == 0
    assert "skipped" in outcome.err and "50b.png" in outcome.err
    assert "5% expected" in outcome.out and "Chebyshev" in outcome.out
    expected = Shield.fit(
        victim_path, digits.fit[:100], {"fpr": 0.05, "seed": 3, "preset": "paper"}
    )
    saved = load_blueprint(tmp_path / "shield")
    assert (saved.config, saved.summary) == (expected.blueprint.config, expected.blueprint.summary)


def test_wrong_preprocessing_is_warned_of(cleann, victim_path, data, tmp_path):
    config = put(tmp_path / "fit.yaml", b"preset: paper\npreprocess: {scale: 1e-5}")
    outcome = cleann(
        "fit", victim_path, data / "fit.npy", "--out", tmp_path / "s", "--config", config
    )
    assert "warning" in outcome.err and "preprocess" in outcome.err


def test_triggered_fit_images_are_named_by_file(cleann, victim_path, digits, tmp_path):
    np.save(tmp_path / "clean.npy", digits.fit[:300])
    paths = [put(tmp_path / "unreadable.png", b"rubbish"), tmp_path / "clean.npy"]
    paths += [put(tmp_path / f"odd{n}.png", encode(digits.triggered[n, ..., 0])) for n in range(3)]
    outcome = cleann("fit", victim_path, *paths, "--out", tmp_path / "shield")
    assert all(f"odd{n}.png looks triggered" in outcome.err for n in range(3))


def test_a_fit_leaves_out_what_the_served_shield_contradicted(
    cleann, victim_path, digits, tmp_path
):
    records = [
        {},
        {"verdict": "REPAIRED", "reason": "noise"},
        {"verdict": "REPAIRED", "reason": "patch", "shield_label": 2, "sha256": "f" * 64},
        {"sha256": "f" * 64},
        {"verdict": "REPAIRED", "reason": "dispute"},
        {"verdict": "BLOCKED", "reason": "patch"},
        None,
    ]
    usual = {"time": "2026-01-01T00:00:00Z", "request_id": "", "generation": "", "reason": ""}
    usual |= {"victim_label": 1, "shield_label": 1, "served_label": 1, "verdict": "CLEAN"}
    np.save(tmp_path / "clean.npy", digits.fit[:60])
    for n, record in enumerate(records):
        np.save(tmp_path / f"sampled-{n}-1.npy", digits.fit[60 + n][None])
        if record is not None:
            answer = Answer(**usual | {"sha256": str(n) * 64} | record)
            put(tmp_path / f"sampled-{n}-1.json", answer.model_dump_json().encode())
    images = sorted(tmp_path.glob("*.npy"))
    outcome = cleann("fit", victim_path, *images, "--out", tmp_path / "s", "--preset", "paper")
    assert "Left out 5 of 67" in outcome.err
    expected = Shield.fit(victim_path, digits.fit[:62], {"preset": "paper"})
    assert load_blueprint(tmp_path / "s").summary == expected.blueprint.summary


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--fpr", 5], "fpr cannot be 5"),
        (["--preset", "fast"], "'default' or 'paper'"),
        (["--config", "absent.yaml"], "absent.yaml: No such file"),
        (["--split-at", "nowhere"], "nowhere"),
    ],
)
def test_a_wrong_option_is_named_and_nothing_is_written(
    cleann, victim_path, data, tmp_path, options, cause
):
    outcome = cleann("fit", victim_path, data / "fit.npy", "--out", tmp_path / "shield", *options)
    assert (outcome.status, outcome.out) == (1, "")
    assert cause in outcome.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("out", [".", "thesis.txt", "thesis.txt/shield"])
def test_other_files_in_the_way_stop_it_before_any_work(cleann, victim_path, data, tmp_path, out):
    thesis = put(tmp_path / "thesis.txt", b"mine")
    outcome = cleann("fit", victim_path, data / "fit.npy", "--out", tmp_path / out)
    assert outcome.status == 1
    assert len(outcome.err.splitlines()) == 1
    assert thesis.read_bytes() == b"mine"


def test_the_script_is_the_verb(victim_path, data, tmp_path):
    script = Path(__file__).parents[2] / "scripts" / "fit_shield.py"
    words = [victim_path, data / "fit.npy", "--out", tmp_path, "--preset", "paper"]
    subprocess.run([sys.executable, script, *words], check=True)
    assert load_blueprint(tmp_path).config.paper


def test_inspect_tells_what_the_fit_found(cleann, shield_path):
    summary = load_blueprint(shield_path).summary
    [facts] = cleann("inspect", shield_path, "--json").objects
    assert facts["summary"]["thresholds"] == summary.thresholds
    assert facts["victim"]["input"] == {"name": "image", "dtype": "float32", "shape": [1, 28, 28]}
    text = cleann("inspect", shield_path).out
    assert all(name in text for name in [*summary.thresholds, f"{summary.images_needed:,}"])
