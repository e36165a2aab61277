import onnx
import pytest

from cleann_backend import FitConfig, Shield
from tests.shield.victims import random_victim


@pytest.fixture(scope="session")
def digits():
    from cleann_backend.demo.digits import load_digits

    return load_digits()


@pytest.fixture(scope="session")
def victim_path(digits, tmp_path_factory):
    from cleann_backend.demo.badnets import train_victim

    return train_victim(digits, tmp_path_factory.mktemp("victim") / "victim.onnx")


def fit_and_save(victim_path, digits, folder, preset):
    Shield.fit(victim_path, digits.fit, FitConfig(preset=preset)).save(folder / "shield")
    return folder / "shield"


@pytest.fixture(scope="session")
def shield_path(victim_path, digits, tmp_path_factory):
    return fit_and_save(victim_path, digits, tmp_path_factory.mktemp("default"), "default")


@pytest.fixture(scope="session")
def paper_shield_path(victim_path, digits, tmp_path_factory):
    return fit_and_save(victim_path, digits, tmp_path_factory.mktemp("paper"), "paper")


@pytest.fixture(scope="session", params=["dictionary", "pretrained", "encoder.onnx"])
def witnessed_path(request, victim_path, digits, tmp_path_factory):
    """A shield with each kind of witness. The user's encoder is gone once it has been fit."""
    folder = tmp_path_factory.mktemp("witnessed")
    encoder = folder / "encoder.onnx"
    onnx.save(random_victim((1, 20, 20), classes=96, features=128), encoder)
    config = {"witness": request.param, "fpr": 0.05}
    if request.param == encoder.name:
        config |= {"witness": encoder, "witness_encoder": {"scale": 0.0005}}
    Shield.fit(victim_path, digits.fit[:100], config).save(folder / "shield")
    encoder.unlink()
    return folder / "shield"


@pytest.fixture(scope="session")
def disputed(witnessed_path, digits):
    """Clean and triggered digits, and the answers to them. The witness has had its say in some."""
    shield = Shield.load(witnessed_path)
    batch = shield.prepare([*digits.clean[:12], *digits.triggered[:12]])
    explained = shield.explain(batch)
    answer, overruled = explained.prediction, explained.prediction.label != explained.suspect
    assert (answer.verdict == 0).any() and (answer.label == explained.witness)[overruled].any()
    return batch, answer
