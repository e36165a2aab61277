"""Needs a GPU and onnxruntime-gpu: `make test-gpu`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cleann_backend import Shield
from cleann_backend.engines.providers import CUDA
from tests.devices.checks import assert_same_verdicts
from tests.triton.bare import BATCHED, write_bare
from tests.triton.serving import running


def test_every_graph_runs_wholly_on_cuda_with_the_cpus_verdicts(witnessed_path, disputed):
    batch, expected = disputed
    assert_same_verdicts(Shield.load(witnessed_path, providers=[CUDA]).predict(batch), expected)


def test_an_input_has_one_score_in_batches_of_any_size(witnessed_path, disputed):
    shield, batch = Shield.load(witnessed_path, providers=[CUDA]), disputed[0]
    whole = shield.predict(batch)
    for rows in 1, 3, 17, 2:
        assert_allclose(
            shield.predict(batch[:rows]).score, whole.score[:rows], rtol=0.02, atol=0.02
        )


@pytest.mark.parametrize("witness", ["dictionary", "pretrained"])
def test_a_fit_on_cuda_stops_the_trigger_on_either_device(victim_path, digits, witness, tmp_path):
    fitted = Shield.fit(victim_path, digits.fit, {"witness": witness}, providers=[CUDA])
    fitted.save(tmp_path / "shield")
    for shield in fitted, Shield.load(tmp_path / "shield"):
        labels = shield.predict(shield.prepare(digits.triggered[:100])).label
        assert np.mean(labels == digits.target) < 0.1
        assert np.mean(shield.predict(shield.prepare(digits.clean[:200])).verdict != 0) < 0.05


def test_triton_serves_a_gpus_model_from_that_gpu(victim_path, witnessed_path, disputed, tmp_path):
    config = f"{BATCHED} instance_group [{{kind: KIND_GPU gpus: [0]}}]"
    old, (batch, expected) = write_bare(tmp_path / "old", victim_path, config), disputed
    with running(tmp_path / "models", "--model-control-mode=explicit") as site:
        site.deploy(witnessed_path, "digits", like=old)
        assert_same_verdicts(site.predict("digits", batch), expected)
        [group] = site.client.get_model_config(
            site.stage("digits", "dct_analyzer")
        ).config.instance_group
        assert (group.kind, list(group.gpus)) == (group.KIND_GPU, [0])
