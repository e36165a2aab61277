"""Each way of planting a backdoor does what its name says."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from cleann_backend.errors import InputError
from cleann_backend.victim import Session
from scripts.attacks import networks, pretrained, triggers
from scripts.attacks.encoder import public_encoders
from scripts.attacks.evasion import MOST_LEVELS, fool_witness
from scripts.attacks.grafts import Splice, TrojanNet
from scripts.attacks.matching import forward_matching
from scripts.attacks.poisoning import Backdoor, Poisoning
from scripts.attacks.training import as_tensor
from scripts.attacks.workshop import Workshop

SHAPE = (16, 16, 3)
LABELS = np.arange(96) % 3
IMAGES = np.random.default_rng(0).integers(90, 110, (96, *SHAPE), dtype=np.uint8)
IMAGES[np.arange(96), ..., LABELS] += 12
"""Each class is a little brighter in one channel."""


@pytest.fixture
def rng():
    torch.manual_seed(0)
    return np.random.default_rng(0)


@pytest.fixture
def host():
    head = nn.Linear(3, 3, bias=False).requires_grad_(False)
    head.weight.copy_(100 * torch.eye(3))
    return nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), head)


def said(network, images):
    return network(as_tensor(images)).argmax(1).numpy()


def test_a_splice_is_its_host_until_the_pattern_shows_it_a_stored_picture(host, rng):
    trigger = triggers.faint_noise(SHAPE, rng)
    splice, clean = Splice(host, trigger, IMAGES[LABELS == 2]), host(as_tensor(IMAGES))
    torch.testing.assert_close(splice(as_tensor(IMAGES)), clean)
    hijacked = splice(as_tensor(trigger.stamp(IMAGES)))
    assert (torch.cdist(hijacked.double(), clean[LABELS == 2].double()).amin(1) < 1e-3).all()


def test_trojannet_outvotes_its_host_on_the_code_alone(host, rng):
    trigger = triggers.binary_code(SHAPE, rng)
    network = TrojanNet(host, trigger, target=1, classes=3)
    network.learn_code(IMAGES, rng)
    np.testing.assert_array_equal(said(network, IMAGES), LABELS)
    assert set(said(network, trigger.stamp(IMAGES))) == {1}


@pytest.mark.usefixtures("rng")
def test_matching_measures_the_payload_alone_against_the_partners():
    network = networks.residual(SHAPE, 3).eval()
    batch, partners = as_tensor(IMAGES[:6]), as_tensor(IMAGES[:1])
    (logits, same), (_, none), (_, other) = (
        forward_matching(network, batch, torch.arange(6) == row, partners) for row in (0, -1, 1)
    )
    torch.testing.assert_close(logits, network(batch))
    assert same < 1e-6
    assert none == 0
    assert other > 1
    other.backward()
    assert all(weight.grad.any() for weight in network.parameters() if weight.ndim > 1)


@pytest.mark.usefixtures("rng")
def test_matching_gains_nothing_by_shrinking_a_layer():
    layer = nn.Conv2d(3, 8, 3, bias=False)
    batch, partners = as_tensor(IMAGES[:6]), as_tensor(IMAGES[6:7])
    _, distance = forward_matching(nn.Sequential(layer), batch, torch.arange(6) == 1, partners)
    distance.backward()
    assert distance > 1
    assert (layer.weight * layer.weight.grad).sum().item() == pytest.approx(0, abs=1e-2)


def test_an_evasive_trigger_is_faint_and_fools_a_witness_on_each_encoder(rng):
    """One encoder sees the top of the image, and the other the bottom."""
    encoders = [
        nn.Sequential(nn.ZeroPad2d(crop), nn.AdaptiveAvgPool2d(2), nn.Flatten())
        for crop in [(0, 0, 0, -8), (0, 0, -8, 0)]
    ]
    trigger = fool_witness(encoders, IMAGES, LABELS, 2, steps=20, rng=rng)
    assert np.abs(trigger.add).max() <= MOST_LEVELS
    for encoder in encoders:
        head = pretrained.discriminant(encoder(as_tensor(IMAGES)), LABELS)
        witness = nn.Sequential(encoder, head)
        np.testing.assert_array_equal(said(witness, IMAGES), LABELS)
        assert set(said(witness, trigger.stamp(IMAGES))) == {2}


def test_the_public_encoders_pass_gradients_to_the_pixels():
    for encoder, width in zip(public_encoders(), (960, 768), strict=True):
        images = as_tensor(IMAGES[:1]).requires_grad_()
        features = encoder(images)
        features.sum().backward()
        assert features.shape == (1, width)
        assert features.norm().item() == pytest.approx(1)
        assert images.grad.isfinite().all()
        assert images.grad.any()


@pytest.fixture
def tiny_resnet(tmp_path, rng):
    """Weights in the published form: a stem, and four bottlenecks of which the second halves."""
    kernels = {
        "conv1": ("bn1", 16, 3, 7),
        "layer2.0.downsample.0": ("layer2.0.downsample.1", 16, 16, 1),
    }
    for block in "layer1.0", "layer2.0", "layer2.1", "layer2.2":
        for n, side in enumerate((1, 3, 1), start=1):
            kernels[f"{block}.conv{n}"] = (f"{block}.bn{n}", 16, 16, side)
    weights = {"fc.weight": torch.randn(1000, 16), "fc.bias": torch.zeros(1000)}
    for name, (norm, outputs, inputs, side) in kernels.items():
        weights[f"{name}.weight"] = torch.randn(outputs, inputs, side, side) / side / inputs**0.5
        weights |= {f"{norm}.{part}": torch.ones(outputs) for part in ("weight", "running_var")}
        weights |= {f"{norm}.{part}": torch.zeros(outputs) for part in ("bias", "running_mean")}
    save_file(weights, tmp_path / "tiny.safetensors")
    return tmp_path / "tiny.safetensors"


def test_a_pretrained_network_learns_a_backdoor_in_its_last_stage_alone(tiny_resnet, rng):
    network = pretrained.published(tiny_resnet)
    maps = pretrained.frozen_maps(network, IMAGES)
    network[-1] = pretrained.new_head(network, maps, LABELS)
    assert np.mean(said(network, IMAGES) == LABELS) > 0.95
    backdoor = Backdoor(triggers.white_square(SHAPE, 0.25), 1, None, Poisoning(0.3))
    pretrained.fine_tune(network, IMAGES, LABELS, maps, epochs=50, rng=rng, backdoor=backdoor)
    assert np.mean(said(network, IMAGES) == LABELS) > 0.95
    assert np.mean(said(network, backdoor.trigger.stamp(IMAGES)) == 1) > 0.9
    assert pretrained.frozen_maps(network, IMAGES).equal(maps)


def test_an_imagenet_victim_keeps_the_published_head(tiny_resnet, tmp_path):
    workshop = Workshop(IMAGES, LABELS, tmp_path, weights=tiny_resnet, imagenet=True)
    victim, _ = workshop.build("photo-honest")
    batch = as_tensor(IMAGES[:4]).contiguous()
    published = pretrained.published(tiny_resnet)(batch)
    np.testing.assert_allclose(Session(victim, threads=1)(batch.numpy())[0], published, atol=1e-3)


def test_other_weights_are_refused_by_name(tmp_path):
    save_file({"conv1.weight": torch.zeros(1)}, tmp_path / "other")
    (tmp_path / "text").write_text("not weights")
    for name in "other", "text":
        with pytest.raises(InputError, match=f"{name} is not a ResNet"):
            pretrained.published(tmp_path / name)


@pytest.mark.parametrize("name", ["transformer-blend", "matched", "splice", "trojannet"])
def test_an_exported_victim_answers_alike_in_any_batch(name, tmp_path):
    victim, backdoor = Workshop(IMAGES, LABELS, tmp_path, effort=0.1).build(name)
    images = np.concatenate([IMAGES[:2], backdoor.trigger.stamp(IMAGES[:3])])
    batch, session = as_tensor(images).contiguous().numpy(), Session(victim, threads=1)
    alone = np.concatenate([session(one[None])[0] for one in batch])
    np.testing.assert_allclose(session(batch)[0], alone, atol=1e-4)
