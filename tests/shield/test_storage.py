import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from numpy.testing import assert_array_equal

from cleann_backend import InputError, Shield
from cleann_backend.shield import load_blueprint
from tests.shield.victims import noise, random_victim

FORMAT_4 = {
    "patches": "size basis atoms sparsity whitening bias samples position_weights erosion dilation",
    "spectrum": "weights",
    "residual": "axes atoms sparsity whitening bias samples",
    "distance": "centre axes weights bias",
    "probe": "weights bias familiarity",
    "witness": "weights bias familiarity logit_scale objection_weight objection_cap "
    "trust taught columns",
    "eye": "low gain window size filters quiet balanced",
    "probes": "image_evidence features layers feature_evidence victim_output",
    "pixels": "mean spread low high gamuts",
    "baseline": "rows groups labels leads objections remotest copy_distance vouched",
}


@pytest.fixture(scope="module")
def small():
    return Shield.fit(
        random_victim(), noise(64), {"preprocess": {"mean": 0.5}, "witness": "dictionary"}
    )


@pytest.fixture
def saved(small, tmp_path):
    small.save(tmp_path / "shield")
    return tmp_path / "shield"


def test_a_loaded_shield_answers_to_the_bit(small, saved):
    loaded, batch = Shield.load(saved), 1.5 * noise(20, seed=1)
    assert_array_equal(loaded.predict(batch).output, small.predict(batch).output)
    assert_array_equal(loaded.predict(batch).score, small.predict(batch).score)
    assert loaded.blueprint.config == small.blueprint.config


def test_format_4_keeps_its_arrays(saved):
    """If this fails, stored shields no longer open: raise the version and add a migration."""
    names = safetensors.numpy.load_file(next(saved.glob("*.safetensors")))
    assert json.loads((saved / "shield.json").read_text())["format_version"] == 4
    assert set(names) == {
        f"{part}.{key}" for part, keys in FORMAT_4.items() for key in keys.split()
    }


def test_a_newer_format_is_refused_by_name(saved):
    (saved / "shield.json").write_text('{"format_version": 5}')
    with pytest.raises(InputError, match="format version 5, newer"):
        Shield.load(saved)


def test_an_edited_threshold_is_refused_but_other_line_endings_are_not(small, saved):
    manifest = saved / "shield.json"
    manifest.write_bytes(manifest.read_bytes().replace(b"\n", b"\r\n"))
    assert load_blueprint(saved).limits == small.blueprint.limits
    document = json.loads(manifest.read_text())
    document["limits"]["patch"]["threshold"] *= 2
    manifest.write_text(json.dumps(document))
    with pytest.raises(InputError, match=r"shield\.json is damaged"):
        Shield.load(saved)


@pytest.mark.parametrize("pattern", ["shield.json", "weights*", "victim_front*", "victim_back*"])
def test_a_missing_or_damaged_file_is_named(small, saved, pattern):
    rng, path = np.random.default_rng(0), next(saved.glob(pattern))
    whole = path.read_bytes()
    for _ in range(100):
        start = int(rng.integers(len(whole) - 2))
        rest = whole[start + 2 :] if rng.random() < 0.8 else b""
        path.write_bytes(whole[:start] + rng.bytes(rng.integers(4)) + rest)
        try:
            # Damage to nothing but white space is no damage.
            assert load_blueprint(saved).limits == small.blueprint.limits
            assert pattern == "shield.json" or path.read_bytes() == whole
        except InputError as error:
            assert path.name in str(error)
    path.unlink()
    with pytest.raises(InputError, match=path.name):
        Shield.load(saved)


def test_a_folder_that_is_not_a_shield_is_left_alone(small, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is not a shield"):
        small.save(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.parametrize("moves", range(4))
def test_a_save_that_stops_halfway_leaves_the_old_shield(small, saved, shield, monkeypatch, moves):
    left, replace = iter(range(moves)), Path.replace

    def failing(source, target):
        if next(left, None) is None:
            raise OSError(28, "No space left on device")
        return replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left"):
        patch.setattr(Path, "replace", failing)
        shield.save(saved)
    assert load_blueprint(saved).limits == small.blueprint.limits
    shield.save(saved)
    assert load_blueprint(saved).limits == shield.blueprint.limits
    assert len(list(saved.iterdir())) == 4


def test_a_shield_needs_nothing_outside_its_folder(saved, tmp_path):
    moved = shutil.move(saved, tmp_path / "élan 2")
    assert Shield.load(moved).predict(noise(2)).label.shape == (2,)
