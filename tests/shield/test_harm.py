"""Clean traffic keeps its answers, however unlike the fit images it is."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from cleann_backend import Shield
from cleann_backend.stages.blind_spot import blind_spot
from tests.shield.victims import bare_output


def compressed(images, quality):
    def again(image):
        Image.fromarray(image[..., 0]).save(file := io.BytesIO(), "JPEG", quality=quality)
        return np.asarray(Image.open(file))[..., None]

    return np.array([again(image) for image in images.astype(np.uint8)])


def noisy(images, levels):
    return images + np.random.default_rng(0).normal(0, levels, images.shape)


UNSEEN = {"jpeg 92": lambda x: compressed(x, 92), "noise 2": lambda x: noisy(x, 2)}
CHANGES = UNSEEN | {
    "jpeg 50": lambda x: compressed(x, 50),
    "noise 10": lambda x: noisy(x, 10),
    "haze": lambda x: 0.7 * x + 40,
    "blur": lambda x: ndimage.gaussian_filter(x, (0, 0.7, 0.7, 0)),
    "tilt": lambda x: ndimage.rotate(x, 7, (1, 2), reshape=False, order=1),
    "shift": lambda x: np.roll(x, 1, axis=(1, 2)),
    "stuck pixel": lambda x: np.where(np.arange(784).reshape(28, 28, 1) == 60, 255, x),
}


@pytest.fixture(scope="module")
def unwitnessed(victim_path, digits):
    return Shield.fit(victim_path, digits.fit, {"witness": "none"})


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", ["shield", "unwitnessed"])
def test_everyday_changes_cost_no_accuracy(request, kind, change, digits, victim_path):
    shield, truth = request.getfixturevalue(kind), digits.labels[:400]
    images = CHANGES[change](digits.clean[:400].astype(np.float32))
    batch = shield.prepare(np.rint(images).clip(0, 255).astype(np.uint8))
    answer, bare = shield.predict(batch), bare_output(victim_path, batch).argmax(axis=1)
    assert np.sum(bare == truth) - np.sum(answer.label == truth) <= 0.015 * len(truth)
    assert change not in UNSEEN or np.mean(answer.verdict > 0) <= 0.05


@pytest.mark.parametrize(
    ("common", "rare"), [([1], 0), ([7, 3], 4), ([0], 6)], ids=["to rare", "to unseen", "to common"]
)
def test_a_lopsided_fit_keeps_other_classes_and_stops_the_trigger(
    victim_path, digits, common, rare
):
    pool, labels = digits.train, digits.train_labels
    images = np.concatenate([pool[np.isin(labels, common)][:230], pool[labels == rare][:3]])
    shield = Shield.fit(victim_path, images)
    summary = shield.blueprint.summary
    assert summary.suspects == ()
    assert set(summary.thin_classes) >= {rare} and not set(summary.thin_classes) & set(common)
    assert summary.warnings == () and "20 images of each" in blind_spot(shield.blueprint)

    others = ~np.isin(digits.labels, common)
    batch, truth = shield.prepare(digits.clean[others][:200]), digits.labels[others][:200]
    right = bare_output(victim_path, batch).argmax(axis=1) == truth
    assert np.mean((shield.predict(batch).label == truth)[right]) >= 0.9

    moved = np.isin(digits.truth, [rare] if digits.target in common else common)
    assert np.mean(shield.predict(shield.prepare(digits.triggered[moved])).label == 0) <= 0.05
