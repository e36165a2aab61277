"""The pretrained witness: where its weights come from, and which inputs get its hard look."""

import os
import subprocess
import sys
from dataclasses import replace

import huggingface_hub
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cleann_backend import CleannError, InputError, Shield
from cleann_backend.stages.hard_look import HardLooker
from cleann_backend.witness import hub
from tests.shield.victims import noise, random_victim

COLOUR = (3, 16, 16)


@pytest.fixture(scope="module")
def looking(victim_path, digits):
    return Shield.fit(victim_path, digits.fit[:200], {"witness": "pretrained"})


def looked_at(shield, batch, monkeypatch):
    seen, revised = [np.zeros(len(batch), bool)], HardLooker.revised
    with monkeypatch.context() as patch:
        patch.setattr(HardLooker, "revised", lambda *a: seen.append(a[-1]) or revised(*a))
        answer = shield.predict(batch)
    return seen[-1], answer


def test_the_doubtful_and_the_flagged_get_the_hard_look(looking, digits, monkeypatch):
    looked, answer = looked_at(looking, looking.prepare(digits.clean[:300]), monkeypatch)
    assert 0.07 < looked.mean() < 0.27
    assert np.mean(answer.verdict != 0) < 0.04
    assert looked_at(looking, looking.prepare(digits.triggered[:10]), monkeypatch)[0].all()


def test_a_share_of_the_others_is_drawn_by_a_key_that_the_fit_makes(looking, digits, monkeypatch):
    def drawn(scale, batch):
        look = looking.blueprint.hard_look
        witness = replace(look.witness, weights=scale * look.witness.weights)
        look = replace(look, witness=witness, doubt=np.inf, drawn=0.3)
        return looked_at(Shield(replace(looking.blueprint, hard_look=look)), batch, monkeypatch)[0]

    batch = looking.prepare(digits.clean[:150])
    first = drawn(1, batch)
    assert 0.2 < first.mean() < 0.42
    assert (drawn(1, batch[::-1].copy())[::-1] == first).all()
    assert 0.25 < np.mean(drawn(1.001, batch) != first) < 0.6


def test_an_answer_does_not_depend_on_its_batch_and_needs_no_hub(looking, digits, tmp_path):
    batch = looking.prepare([*digits.clean[:20], *digits.triggered[:4]])
    looking.save(tmp_path / "shield")
    loaded = Shield.load(tmp_path / "shield")
    alone = [loaded.predict(image[None]).score[0] for image in batch]
    assert_allclose(alone, looking.predict(batch).score, rtol=1e-3, atol=1e-3)
    code = "import sys, cleann_backend as c; c.Shield.load(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "shield"]
    modules = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert not {"huggingface_hub", "torch"} & set(modules)


def test_the_witness_runs_on_the_providers_of_its_stages(looking):
    from cleann_backend.stages import Runtime, build_stage

    runtime = Runtime(looking._runtime.engine, providers=["NoSuchProvider"])
    blank = {"image": np.zeros((1, *looking.blueprint.victim.spec.input.shape), np.float32)}
    for stage in "dct_analyzer", "aggregator":
        with pytest.raises(InputError, match="NoSuchProvider"):
            build_stage(stage, looking.blueprint, runtime, looking._call)(blank)


@pytest.fixture
def offline(monkeypatch, tmp_path):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "cache"))


@pytest.mark.parametrize("witness", ["auto", "pretrained"])
def test_offline_a_fit_says_what_to_fetch_and_takes_no_weaker_witness(offline, witness):
    with pytest.raises(CleannError, match=f"--revision {hub.MOBILENET_V3.revision}.*dinov2-small"):
        Shield.fit(random_victim(COLOUR), noise(40, COLOUR), {"witness": witness})


def test_small_grey_images_fetch_nothing(offline, victim_path, digits):
    warnings = Shield.fit(victim_path, digits.fit[:60]).blueprint.summary.warnings
    assert not any("download" in warning for warning in warnings)


def test_a_folder_serves_only_with_the_makers_own_bytes(tmp_path):
    weights = hub.MOBILENET_V3
    cached = huggingface_hub.hf_hub_download(
        weights.repository, hub.FILE, revision=weights.revision
    )
    os.symlink(cached, tmp_path / "any name.safetensors")  # noqa: PTH211
    assert weights.read(tmp_path)["conv_stem.weight"].shape == (16, 3, 3, 3)
    forged = replace(weights, sha256="0" * 64)
    with pytest.raises(InputError, match="hf download"):
        forged.read(tmp_path)
    with pytest.raises(InputError, match="checksum differs"):
        forged.read()
