import os
import subprocess
import sys

import numpy as np
import pytest

from cleann_backend import FitConfig, InputError, Shield
from cleann_backend.analysis.detectors import FeatureResidual
from cleann_backend.stages.blind_spot import blind_spot
from tests.shield.victims import DICTIONARY, noise, random_victim

# One worker compiles what every fit needs, and the others wait for it.
pytestmark = pytest.mark.usefixtures("shield_path")

THREADS_IN_A_FIT = """
import sys, threadpoolctl
from cleann_backend import Shield
from tests.shield.victims import noise, random_victim

def report(step):
    import scipy.linalg
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    print(max(pool["num_threads"] for pool in pools))
    sys.exit()

Shield.fit(random_victim(), noise(64), progress=report)
"""


def flagged(shield, images):
    return np.mean(shield.predict(shield.prepare(images)).verdict > 0)


@pytest.mark.parametrize(("fpr", "count"), [(0.01, 400), (0.05, 150)])
def test_over_repeated_fits_the_false_alarm_rate_is_the_one_asked_for(
    victim_path, digits, fpr, count
):
    pool, rates, covered = np.concatenate([digits.fit, digits.clean]), [], []
    for seed in range(12):
        images = np.random.default_rng(seed).permutation(pool)
        config = DICTIONARY | {"fpr": fpr, "seed": seed}
        shield = Shield.fit(victim_path, images[:count], config)
        rates.append(flagged(shield, images[count:]))
        low, high = shield.blueprint.summary.fpr_interval
        covered.append(low <= rates[-1] <= high)
    print(f"asked {fpr}, got {np.mean(rates):.4f}, within the interval in {sum(covered)} of 12")
    # Three standard errors of a mean of twelve ranks.
    assert np.mean(rates) == pytest.approx(fpr, abs=3 * np.sqrt(fpr / count / 12))
    assert sum(covered) >= 8


def test_a_seed_fixes_every_byte(tmp_path):
    manifests = []
    for seed in (1, 1, 2):
        Shield.fit(random_victim(), noise(64), {"seed": seed}).save(tmp_path)
        manifests.append((tmp_path / "shield.json").read_text().replace(f'"seed": {seed}', ""))
    assert manifests[0] == manifests[1] != manifests[2]


def test_a_first_fit_holds_every_blas_to_one_thread(pytestconfig):
    """Or its bytes would depend on the number of cores."""
    command = [sys.executable, "-c", THREADS_IN_A_FIT]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output(command, cwd=pytestconfig.rootpath, env=environment) == b"1\n"


def test_triggered_fit_images_are_named_and_not_learned(victim_path, digits):
    images, places = digits.fit[:400].copy(), [3, 50, 51, 200, 399]
    images[places] = digits.triggered[:5]
    shield = Shield.fit(victim_path, images, DICTIONARY)
    assert list(shield.blueprint.summary.suspects) == places
    assert flagged(shield, digits.triggered[5:205]) > 0.98


def test_clean_fit_images_are_not_accused(shield):
    assert shield.blueprint.summary.suspects == ()


def test_a_hundred_images_are_enough(victim_path, digits):
    shield = Shield.fit(victim_path, digits.fit[:100])
    assert flagged(shield, digits.clean) < 0.05
    assert flagged(shield, digits.triggered[:200]) > 0.95


def test_a_target_class_with_no_fit_images_is_still_defended(victim_path, digits, shield):
    others = shield.explain(shield.prepare(digits.fit)).suspect != digits.target
    narrow = Shield.fit(victim_path, digits.fit[others], DICTIONARY)
    assert narrow.blueprint.summary.classes_seen == 9
    assert flagged(narrow, digits.triggered[:200]) > 0.95


@pytest.mark.parametrize(
    ("count", "shape", "classes"), [(10_000, (1, 12, 12), 5), (300, (3, 35, 21), 2622)]
)
def test_many_images_many_classes_and_ragged_sizes_keep_the_rate(count, shape, classes):
    shield = Shield.fit(random_victim(shape, classes), noise(count, shape), {"fpr": 0.05})
    assert flagged(shield, noise(1000, shape, seed=1)) == pytest.approx(0.05, abs=0.035)
    assert bool(blind_spot(shield.blueprint)) == (classes == 2622)


def test_images_that_the_victim_cannot_tell_apart_earn_a_warning_about_preprocessing():
    shield = Shield.fit(random_victim(), 1 + 1e-3 * noise(200), DICTIONARY)
    assert "preprocess" in shield.blueprint.summary.warnings[0]


def test_a_rate_too_small_for_the_images_says_how_many_it_needs():
    summary = Shield.fit(random_victim(), noise(100), DICTIONARY | {"fpr": 0.001}).blueprint.summary
    assert "4,000 images" in summary.warnings[-1]
    assert summary.fpr_interval[1] > 0.01


def test_every_parameter_of_the_papers_table_is_obeyed(victim_path, digits):
    config = {
        "preset": "paper",
        "thresholds": "chebyshev",
        "dct_analyzer": {"patch_size": 7, "coefficients": 40, "atoms": 90, "sparsity": 3}
        | {"tail_probability": 5e-4},
        "feature_analyzer": {"rank": 30, "atoms": 70, "sparsity": 8, "tail_probability": 2e-3},
    }
    shield = Shield.fit(victim_path, digits.fit[:200], config)
    patches, features = shield.blueprint.patches, shield.blueprint.detector(FeatureResidual)
    assert (patches.grid, patches.atoms.shape, patches.sparsity) == ((4, 4), (90, 40), 3)
    assert (features.atoms.shape, features.sparsity) == ((70, 30), 8)
    summary = shield.blueprint.summary
    squares = {name: threshold**2 for name, threshold in summary.thresholds.items()}
    assert squares == pytest.approx({"patch": 40 / 5e-4, "residual": 30 / 2e-3})
    assert flagged(shield, digits.clean) <= summary.chebyshev_bound < 1


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"scores": ["patches"]}, "no score 'patches'"),
        ({"scores": []}, "at least one"),
        ({"thresholds": "chebyshev"}, "needs preset: paper"),
        ({"dct_analyzer": {"tail_probability": 0.1}}, "needs thresholds: chebyshev"),
        ({"feature_analyzer": {"atom": 3}}, "feature_analyzer.atom"),
    ],
)
def test_a_wrong_setting_is_named(config, cause):
    with pytest.raises(ValueError, match=cause):
        FitConfig(**config)


@pytest.mark.parametrize(
    ("images", "config", "cause"),
    [
        (noise(5), {}, "at least 32 images"),
        (noise(40), {"feature_analyzer": {"rank": 99}}, "rank is 99, but there are 32"),
        (noise(40), {"dct_analyzer": {"coefficients": 48}}, "coefficients is 48"),
    ],
)
def test_what_cannot_be_fit_is_refused_by_name(images, config, cause):
    with pytest.raises(InputError, match=cause):
        Shield.fit(random_victim(), images, config)
