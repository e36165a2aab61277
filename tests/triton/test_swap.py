"""A shield takes the place of a model that is being served, and its clients cannot tell."""

from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from cleann_backend import CleannError, Shield
from cleann_backend.cli import run
from cleann_backend.triton.client import Control, RemoteShield
from cleann_backend.triton.repository.disk import digest
from tests.shield.victims import DICTIONARY, bare_output
from tests.triton.bare import BATCHED, LABELS, NO_BATCH_AXIS, with_more_outputs, write_bare
from tests.triton.serving import PROTOCOLS, Load, agree
from tests.triton.strict_client import StrictClient, same_classes


def serve_bare(site, name, victim_path, config, tmp_path):
    folder = write_bare(tmp_path / name, victim_path, config).rename(site.repository / name)
    Control(site.url()).load([name])
    return folder


def strict_clients(site, name, stack):
    return [stack.enter_context(StrictClient(site.server, each, name, 3)) for each in PROTOCOLS]


@pytest.mark.parametrize(
    ("mode", "layout", "config"),
    [("site", "ensemble", NO_BATCH_AXIS), ("polling", "fused", BATCHED)],
    ids=["explicit ensemble with no batch axis", "polled fused with one"],
)
def test_clients_see_no_change_across_a_live_swap_and_back(
    request, mode, layout, config, victim_path, shield_path, shield, clean, attacked, tmp_path
):
    site, name = request.getfixturevalue(mode), f"swap-{layout}"
    folder = serve_bare(site, name, victim_path, config, tmp_path)
    whole, control = digest(folder), ["--server", site.url(), "--originals", tmp_path / "kept"]

    def asking(protocol, stack):
        client = stack.enter_context(StrictClient(site.server, protocol, name, 3))
        return partial(client.classify, clean[:2])

    def best(clients):
        return [[row[0][2] for row in client.classify(attacked)] for client in clients]

    with ExitStack() as stack:
        clients = strict_clients(site, name, stack)
        seen, answers, hijacked = (
            [c.look() for c in clients],
            clients[0].classify(clean),
            best(clients),
        )
        with Load(*(partial(asking, protocol) for protocol in PROTOCOLS)) as load:
            where = ["--repository", site.repository, "--like", folder, "--layout", layout]
            run(["export", shield_path, *where, *control])
            assert digest(tmp_path / "kept" / name) == whole
            assert [client.look() for client in clients] == seen
            assert all(same_classes(client.classify(clean), answers) for client in clients)
            expected = shield.predict(attacked)
            assert best(clients) == [[LABELS[label] for label in expected.label]] * 2 != hijacked
            found = site.predict(name, attacked)
            assert agree(found, expected) and list(found.reason) == list(expected.reason)
            run(["health", site.url(name), "--timeout", 60])
            load.go_on()

            run(["restore", folder, *control])
            load.go_on()
        assert ([client.look() for client in clients], best(clients)) == (seen, hijacked)
    assert load.errors == []
    assert all(same_classes(answer, answers[:2]) for answer in load.answers)
    assert digest(folder) == whole
    assert [path.name for path in site.repository.glob(f"{name}*")] == [name]


def test_a_shield_that_cannot_load_leaves_the_victim_serving(
    site, victim_path, shield_path, clean, tmp_path
):
    folder = serve_bare(site, "stays", victim_path, BATCHED, tmp_path)
    whole, broken = digest(folder), {"victim_back": {"providers": ["NoSuchProvider"]}}
    with pytest.raises(CleannError, match="NoSuchProvider"):
        site.deploy(shield_path, "stays", like=folder, layout="fused", stages=broken)
    assert digest(folder) == whole
    assert site.ready_models("stays") == ["stays"]
    with StrictClient(site.server, "grpc", "stays", 3) as client:
        assert len(client.classify(clean)) == len(clean)
    site.client.unload_model("stays")


@pytest.fixture(scope="module")
def talkative(victim_path, digits, tmp_path_factory):
    folder = tmp_path_factory.mktemp("talkative")
    victim = with_more_outputs(victim_path, folder / "victim.onnx")
    Shield.fit(victim, digits.fit[:150], DICTIONARY).save(folder / "shield")
    return victim, folder / "shield"


WHOLE_SHAPES = """
input [{name: "image" data_type: TYPE_FP32 dims: [-1, 1, 28, 28]}]
output [{name: "logits" data_type: TYPE_FP32 dims: [-1, 10]},
        {name: "chances" data_type: TYPE_FP32 dims: [-1, 10]},
        {name: "label" data_type: TYPE_INT64 dims: [-1]}]
"""


@pytest.mark.parametrize(
    ("layout", "config", "label_shape"),
    [("ensemble", WHOLE_SHAPES, ()), ("fused", None, (1,))],
    ids=["an ensemble that does not batch", "fused with no config"],
)
def test_every_output_is_kept_and_agrees_with_the_shield(
    site, deploy, talkative, clean, attacked, tmp_path, layout, config, label_shape
):
    victim, shield_path = talkative
    name, inputs = f"talkative-{layout}", np.concatenate([clean[:2], attacked[:2]])
    deploy(shield_path, name, like=write_bare(tmp_path / "old", victim, config), layout=layout)
    expected, own = Shield.load(shield_path).predict(inputs), bare_output(victim, inputs)
    assert (expected.label != own.argmax(axis=1)).any()
    for rows in (slice(None), slice(2, 3)):
        result = site.infer(name, {"image": inputs[rows]})
        found = {each.name: result.as_numpy(each.name) for each in result.get_response().outputs}
        assert found.keys() == {"logits", "chances", "label"}
        assert found["label"].shape[1:] == label_shape
        for labels in (
            found["label"].ravel(),
            *(found[k].argmax(1) for k in ("logits", "chances")),
        ):
            assert list(labels) == list(expected.label[rows])
    assert np.allclose(
        site.infer(name, {"image": inputs}).as_numpy("logits")[:2], own[:2], atol=1e-3
    )
    assert agree(site.predict(name, inputs), expected)


def test_a_drop_in_has_the_victims_outputs_and_says_where_its_verdicts_are(
    site, deploy, shield_path, shield, batch
):
    deploy(shield_path, "dropped", drop_in=True, layout="fused")
    assert [tensor.name for tensor in site.client.get_model_metadata("dropped").outputs] == [
        "logits"
    ]
    expected = shield.predict(batch)
    labels = site.infer("dropped", {"image": batch}).as_numpy("logits").argmax(axis=1)
    assert list(labels) == list(expected.label)
    for model in ("dropped", "dropped_verdicts"):
        assert agree(site.predict(model, batch), expected)
    site.client.unload_model("dropped_verdicts")
    with pytest.raises(CleannError, match="under dropped_verdicts: load it too"):
        RemoteShield(site.url("dropped"))
