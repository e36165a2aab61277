"""Repositories as the releases wrote them, for the small victims of `tests/released`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from cleann_backend import Shield
from cleann_backend.cli import run
from cleann_backend.triton.client import Control, RemoteShield
from cleann_backend.triton.repository.disk import digest
from tests.released.test_shields import FORMAT_2, FORMAT_3, assert_answers_as_recorded
from tests.triton.serving import Traffic, agree

RELEASED = Path(__file__).parents[1] / "released" / "repositories"


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_released_repository_is_served_upgraded_and_rolled_back(site, deploy, layout):
    name, recorded = f"released-{layout}", np.load(RELEASED / "answers.npz")
    inputs, passed = recorded["inputs"], recorded["verdict"] == 0
    for model in (RELEASED / layout).iterdir():
        shutil.copytree(model, site.repository / model.name)
    old = next((RELEASED / layout).glob("*/1/*/shield"))
    Control(site.url()).load([name])
    run(["health", site.url(name), "--timeout", 60])

    expected, served = Shield.load(old).predict(inputs), site.predict(name, inputs)
    assert agree(served, expected)
    assert passed.any() and served.verdict[~passed].all()
    assert np.allclose(served.score, recorded["score"], rtol=1e-2)
    assert np.allclose(served.output[passed], recorded["output"][passed], atol=1e-4)

    with Traffic(site.url(name), inputs) as traffic:
        deploy(old, name, layout="fused", mode="watch")
        traffic.go_on()
        deploy(old, name, layout="fused")
        traffic.go_on()
    assert traffic.errors == []
    assert all(list(each.verdict) == list(expected.verdict) for each in traffic.answers)
    assert agree(traffic.answers[-1], expected)
    with RemoteShield(site.url(name)) as remote:
        on_disk = {path.parent.name for path in site.repository.glob(f"{name}*/1/*/cleann.json")}
        assert on_disk == {remote.facts.generation}


@pytest.mark.parametrize(
    ("release", "name", "kind"),
    [
        (FORMAT_2, "like-ensemble", "pattern"),
        (FORMAT_2, "like-fused", "encoder"),
        (FORMAT_3, "third-ensemble", "taught"),
        (FORMAT_3, "third-fused", "dictionary"),
    ],
)
def test_a_released_stand_in_is_served_upgraded_and_restored(site, release, name, kind, tmp_path):
    layout, recorded = name.partition("-")[2], np.load(release / "answers.npz")
    old, folder = release / "shields" / kind, site.repository / name
    inputs = Shield.load(old).prepare(recorded["images"])
    shutil.copytree(release / layout, site.repository, dirs_exist_ok=True)
    originals = shutil.copytree(release / "originals", tmp_path / "originals")
    control = ["--server", site.url(), "--originals", originals]

    def plain_labels():
        return list(site.infer(name, {"image": inputs}).as_numpy("logits").argmax(1))

    Control(site.url()).load([name, f"{name}_verdicts"])
    try:
        run(["health", site.url(name), "--timeout", 60])
        assert_answers_as_recorded(site.predict(name, inputs), kind, release)
        assert plain_labels() == list(Shield.load(old).predict(inputs).label)

        where = ["--repository", site.repository, "--like", folder, "--layout", "fused"]
        run(["export", old, *where, *control])
        assert plain_labels() == list(Shield.load(old).predict(inputs).label)

        run(["restore", folder, *control])
        assert digest(folder) == digest(release / "originals" / name)
        assert plain_labels() == list(recorded["victim.label"])
    finally:
        site.unload(name)
