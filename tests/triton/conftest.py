import numpy as np
import pytest

from cleann_backend import Shield, Verdict
from tests.shield.victims import DICTIONARY
from tests.triton.serving import running


@pytest.fixture(scope="session")
def shield(shield_path):
    return Shield.load(shield_path)


@pytest.fixture(scope="session")
def batch(shield, digits):
    """Clean and triggered digits in turn."""
    pairs = np.stack([digits.clean[:24], digits.triggered[:24]], axis=1)
    return shield.prepare(pairs.reshape(-1, *digits.clean.shape[1:]))


@pytest.fixture(scope="session")
def clean(shield, batch):
    return batch[shield.predict(batch).verdict == 0]


@pytest.fixture(scope="session")
def attacked(shield, digits):
    """Triggered digits whose answer the shield changes, and only after trying repairs."""
    inputs = shield.prepare(digits.triggered[:24])
    answer = shield.predict(inputs)
    return inputs[(answer.label != digits.target) & (answer.verdict == Verdict.REPAIRED)][:4]


@pytest.fixture(scope="session")
def input_name(shield):
    return shield.blueprint.victim.spec.input.name


@pytest.fixture(scope="session")
def other_shield_path(victim_path, digits, tmp_path_factory):
    """Its tensors have the same shapes, so Triton would not notice its stages among another's."""
    path = tmp_path_factory.mktemp("other") / "shield"
    Shield.fit(victim_path, digits.fit[::5], DICTIONARY | {"seed": 1}).save(path)
    return path


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    with running(tmp_path_factory.mktemp("site") / "models", "--model-control-mode=explicit") as up:
        yield up


@pytest.fixture(scope="session")
def polling(tmp_path_factory):
    flags = ["--model-control-mode=poll", "--repository-poll-secs=1"]
    with running(tmp_path_factory.mktemp("polled") / "models", *flags) as up:
        yield up


@pytest.fixture
def deploy(site):
    """`site.deploy` for one test alone, since each ensemble holds most of a gigabyte."""
    names = set()

    def briefly(shield, name, **settings):
        names.add(name)
        return site.deploy(shield, name, **settings)

    yield briefly
    for name in names:
        site.unload(name)


@pytest.fixture(scope="session")
def plain(site, shield_path):
    site.deploy(shield_path, "plain")
    return "plain"


@pytest.fixture(scope="session")
def paper(site, paper_shield_path):
    site.deploy(paper_shield_path, "paper")
    return "paper"


@pytest.fixture(scope="session")
def fused(site, shield_path):
    site.deploy(shield_path, "fused", layout="fused", encoded=True)
    return "fused"


@pytest.fixture(scope="session")
def quarantine(tmp_path_factory):
    return tmp_path_factory.mktemp("quarantine")


@pytest.fixture(scope="session")
def tuned(site, shield_path, quarantine):
    """An ensemble that uses every setting. Its back half takes fewer rows than a repair has."""
    site.deploy(
        shield_path,
        "tuned",
        encoded=True,
        quarantine={"folder": quarantine},
        defaults={"max_batch_size": 8},
        stages={
            "dct_analyzer": {"queue_delay_us": 1_000_000, "max_batch_size": 4},
            "victim_front": {"threads": 2, "providers": ["CPUExecutionProvider"]},
            "victim_back": {"max_batch_size": 4},
            "aggregator": {"instances": 2},
        },
    )
    return "tuned"
