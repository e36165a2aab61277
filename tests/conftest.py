import onnx
import pytest
from filelock import FileLock

from cleann_backend import FitConfig, Shield
from tests.shield.victims import DOORS, random_victim, spliced


@pytest.fixture(scope="session")
def digits():
    from cleann_backend.demo.digits import load_digits

    return load_digits()


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """Gives the path that `write` fills, once for all the workers of a run."""
    own = tmp_path_factory.getbasetemp()
    root = own if worker_id == "master" else own.parent

    def made(name, write):
        folder = root / f"shared-{name}"
        with FileLock(f"{folder}.lock"):
            if not (folder / name).exists():
                folder.mkdir(exist_ok=True)
                write(folder / name)
        return folder / name

    return made


@pytest.fixture(scope="session")
def victim_path(digits, made_once):
    def train(path):
        from cleann_backend.demo.badnets import train_victim

        train_victim(digits, path)

    return made_once("victim.onnx", train)


@pytest.fixture(scope="session")
def shield_path(victim_path, digits, made_once):
    return made_once("shield", lambda path: Shield.fit(victim_path, digits.fit).save(path))


@pytest.fixture(scope="session")
def paper_shield_path(victim_path, digits, made_once):
    config = FitConfig(preset="paper")
    return made_once("paper", lambda path: Shield.fit(victim_path, digits.fit, config).save(path))


@pytest.fixture(scope="session")
def two_doors_path(victim_path, shield_path, digits, made_once):
    """A shield whose victim has two further backdoors. `tests.shield.victims.coded` opens them."""

    def fit(path):
        shield = Shield.load(shield_path)
        logits = shield.predict(shield.prepare(digits.train[:100])).output
        # The victim is unsure of the first door's picture, and sure of the second's.
        chosen = [logits.argmax(axis=1).tolist().index(DOORS[0]), logits[:, DOORS[1]].argmax()]
        pictures = shield.prepare(digits.train[chosen])
        onnx.save(spliced(victim_path, pictures), path.with_name("victim.onnx"))
        Shield.fit(path.with_name("victim.onnx"), digits.fit[:400]).save(path)

    return made_once("two-doors", fit)


@pytest.fixture(scope="session", params=["dictionary", "pretrained", "encoder.onnx"])
def witnessed_path(request, victim_path, digits, made_once):
    """A shield with each kind of witness. The user's encoder is gone once it has been fit."""

    def fit(path):
        encoder = path.with_name("encoder.onnx")
        onnx.save(random_victim((1, 20, 20), classes=96, features=128), encoder)
        config = {"witness": request.param, "fpr": 0.05}
        if request.param == encoder.name:
            config |= {"witness": encoder, "witness_encoder": {"scale": 0.0005}}
        Shield.fit(victim_path, digits.fit[:100], config).save(path)
        encoder.unlink()

    return made_once(request.param.removesuffix(".onnx"), fit)


@pytest.fixture(scope="session")
def disputed(witnessed_path, digits):
    """Clean and triggered digits, and the answers to them. The witness has had its say in some."""
    shield = Shield.load(witnessed_path)
    batch = shield.prepare([*digits.clean[:12], *digits.triggered[:12]])
    explained = shield.explain(batch)
    answer, overruled = explained.prediction, explained.prediction.label != explained.suspect
    assert (answer.verdict == 0).any() and (answer.label == explained.witness)[overruled].any()
    return batch, answer
