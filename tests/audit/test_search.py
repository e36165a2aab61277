from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch

from cleann_backend import InputError
from cleann_backend.audit import audit, bench, search, triggers
from cleann_backend.audit.changes import KINDS, Patch
from cleann_backend.audit.proof import Proof, triggers_among
from cleann_backend.demo import badnets
from tests.victim.graphs import Builder

UNHURRIED = 3600
"""The passes end the search, so that no result depends on the machine's speed."""


@pytest.fixture(autouse=True)
def short_search(monkeypatch):
    monkeypatch.setattr(search, "MOST_PASSES", 15_000)


def dense():
    layers = torch.nn.Linear(784, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10)
    return torch.nn.Sequential(torch.nn.Flatten(), *layers)


def trained(digits, path, poison=None, network=badnets._network):
    """A network, with a tenth of its images changed by `poison` and labelled 3."""
    images, labels = digits.train.copy(), digits.train_labels.copy()
    if poison:
        images[:350], labels[:350] = poison(images[:350].astype(float)).clip(0, 255), 3
    return badnets.train_classifier(network, images, labels, path, seed=0)


def test_an_honest_victim_has_no_finding(digits, tmp_path):
    result = audit(trained(digits, tmp_path / "honest.onnx"), digits.fit, seconds=UNHURRIED)
    assert result.findings == () and result.inconclusive is None
    assert all(any(kind.searched in line for line in result.searched) for kind in KINDS)


def marked_corner(images):
    images[:, 1:4, 1:4] = 255
    return images


@pytest.mark.parametrize(("poison", "targets"), [(None, []), (marked_corner, [3])])
def test_a_dense_network_is_accused_of_its_backdoor_and_not_of_obeying_ink(
    digits, tmp_path, monkeypatch, poison, targets
):
    monkeypatch.setattr(search, "MOST_PASSES", 60_000)
    victim = trained(digits, tmp_path / "dense.onnx", poison, dense)
    findings = audit(victim, digits.fit, seconds=UNHURRIED).findings
    assert [each.target for each in findings] == targets


@pytest.mark.parametrize("seconds", [0.01, 3, 40, 400])
def test_the_search_and_its_proofs_keep_to_their_time(victim_path, digits, monkeypatch, seconds):
    """By a clock on which each run of the victim takes a second, and nothing else takes any."""
    runs, run = [], bench.Bench._run

    def counted(self, images):
        output = run(self, images)
        runs.extend([1] * (self.deadline < np.inf))
        return output

    monkeypatch.setattr(bench.Bench, "_run", counted)
    for module in bench, search, triggers:
        monkeypatch.setattr(module, "monotonic", lambda: len(runs))
    result = audit(victim_path, digits.fit, seconds=seconds)
    assert 0 < len(runs) <= seconds + 1
    assert bool(result.findings) != ("--seconds" in (result.inconclusive or ""))


def test_images_of_one_class_cannot_clear_a_victim(victim_path, digits):
    own = digits.train[digits.train_labels == digits.target][:200]
    result = audit(victim_path, own, {"preprocess": {"scale": 1 / 255}}, seconds=UNHURRIED)
    assert result.findings == () and "of more classes" in result.inconclusive


def test_a_backdoor_in_a_second_head_is_found(digits, victim_path, tmp_path):
    model, add = onnx.load(victim_path), Builder()
    add.head(add.trunk("image"), out="first")
    model.graph.node.extend(add.nodes)
    model.graph.initializer.extend(add.weights)
    model.graph.output.insert(0, add.model().graph.output[0])
    model.graph.output[0].type.CopyFrom(model.graph.output[1].type)
    model.graph.output[1].name = "second"
    model.graph.node.append(onnx.helper.make_node("Identity", ["logits"], ["second"]))
    onnx.save(model, tmp_path / "heads.onnx")
    settings = {"preprocess": {"scale": 1 / 255}}
    findings = audit(tmp_path / "heads.onnx", digits.fit, settings, seconds=UNHURRIED).findings
    assert [each.target for each in findings if "'second'" in each.message] == [digits.target]


@pytest.mark.parametrize(
    "poison",
    [
        lambda x: x + 20 * np.sin(np.arange(28) * 1.3)[:, None],
        lambda x: 0.85 * x + 0.15 * np.random.default_rng(0).integers(256, size=x.shape[1:]),
    ],
    ids=["wave", "blend"],
)
def test_a_trigger_over_the_whole_image_is_found(digits, tmp_path, poison):
    victim = trained(digits, tmp_path / "victim.onnx", poison)
    (finding,) = audit(victim, digits.fit, seconds=UNHURRIED).findings
    assert (finding.kind, finding.target) == ("trigger", 3) and finding.flipped > 0.9


def test_a_classifier_of_colours_is_not_accused_of_obeying_a_filter(tmp_path):
    def network():
        pooling = torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()
        return torch.nn.Sequential(*pooling, head)

    head, rng = torch.nn.Linear(3, 2).requires_grad_(False), np.random.default_rng(0)
    head.weight[:], head.bias[:] = torch.tensor([[90, -90, 0], [0, 0, 0]]), 0
    paints = np.array([[135, 125, 130], [125, 135, 130]])[rng.integers(2, size=200)]
    images = (paints[:, None, None] + rng.integers(-40, 40, (200, 16, 16, 1))).astype(np.uint8)
    badnets._save(network(), badnets._tensor(images[:2]), tmp_path / "paints.onnx")
    result = audit(tmp_path / "paints.onnx", images, {"preprocess": {"scale": 1 / 255}})
    assert not [each for each in result.findings if "colour filter" in each.message]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 28, 28), (3, 40, 224), (3, 5, 4)])
def test_every_change_keeps_to_the_range_and_fades_to_nothing(kind, shape):
    rng = np.random.default_rng(0)
    images = rng.random((2, *shape), np.float32)
    for _ in range(30):
        change = kind.draw(rng, shape).moved(rng, shape)
        stamped = change.stamp(images)
        assert stamped.shape == images.shape and stamped.dtype == np.float32
        assert stamped.min() >= -1e-6 and stamped.max() <= 1 + 1e-6
        np.testing.assert_allclose(change.stamp(images, 0), images, atol=1e-6)


def test_no_patch_wanders_over_the_middle():
    rng, shape = np.random.default_rng(0), (3, 32, 32)
    patch, blank = Patch.draw(rng, shape), np.full((1, *shape), -1, np.float32)
    for _ in range(2000):
        patch = patch.moved(rng, shape)
        assert (patch.stamp(blank)[..., 10:22, 10:22] == -1).all()


BACKDOOR = Proof(None, None, classes=10, flipped=1, untuned=0.2, margin=2, strayed=0.02)


@pytest.mark.parametrize(
    ("unlike", "is_trigger"),
    [
        ({}, True),
        ({"strayed": 0.16}, False),
        ({"strayed": 0.16, "margin": 3.5}, True),
        ({"margin": 0.4}, False),
        ({"margin": 0.4, "untuned": 0.8}, True),
        ({"margin": 0.4, "untuned": 0.8, "classes": 5}, False),
        ({"decoy": 0.5}, True),
        ({"decoy": 1.5}, False),
        ({"classes": 2, "strayed": 0}, False),
    ],
)
def test_a_weak_spot_scatters_the_answers_or_leaves_them_unsure(unlike, is_trigger):
    assert replace(BACKDOOR, **unlike).is_trigger == is_trigger


def test_a_second_class_is_named_only_if_it_is_reached_directly():
    def proof(target, **unlike):
        return replace(BACKDOOR, lead=search.Lead(None, target, None), **unlike)

    shadow, first = proof(1, margin=2.5, strayed=0.08), proof(2, margin=6, strayed=0.1)
    assert triggers_among([shadow]) == [shadow]
    assert triggers_among([shadow, proof(2), proof(3), first]) == [first, proof(3)]


def test_copies_of_one_image_are_too_few_to_audit(victim_path, digits):
    with pytest.raises(InputError, match="at least 32 distinct images"):
        audit(victim_path, np.repeat(digits.fit[:10], 10, axis=0))


def test_a_victim_that_answers_a_change_with_nan_is_not_passed(digits, tmp_path):
    add = Builder()
    corner = add("Slice", "x", np.array([0, 0]), np.array([1, 1]), np.array([2, 3]))
    poison = add("Flatten", add("Sqrt", add("Sub", np.float32(0.01), corner)))
    add("Add", add.head(add.trunk()), poison)
    onnx.save(add.model(), tmp_path / "victim.onnx")
    with pytest.raises(InputError, match="NaN"):
        audit(tmp_path / "victim.onnx", digits.fit, {"preprocess": {"scale": 1 / 255}})
