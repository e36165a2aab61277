import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from cleann_backend.analysis.detectors import (
    ClassDistance,
    FeatureResidual,
    LayerProbe,
    PatchResidual,
    Recipe,
    Sample,
    SpectrumPeak,
)
from cleann_backend.analysis.imaging.dct import dct_matrix
from cleann_backend.analysis.panel import Panel
from cleann_backend.analysis.settings import DctSettings, FeatureSettings
from cleann_backend.engines import make_engine

CLASSES, DIMENSIONS = 6, 120
CENTRES = np.random.default_rng(0).uniform(1, 4, (CLASSES, DIMENSIONS))


def answers(labels):
    return (10 * np.eye(CLASSES)[labels] - 10).astype(np.float32)


def fit(kind, values, labels, **dct):
    engine = make_engine("cpu")
    recipe = Recipe(DctSettings(**dct), FeatureSettings(), False, engine, np.random.default_rng(0))
    detector = kind.fit(Sample(values, answers(labels), np.arange(len(values))), recipe)
    observe = detector.observer(engine)

    def scores(values, labels):
        judged = Panel([detector]).judge(observe(values.astype(np.float32)), answers(labels))
        return dict(zip(kind.scores, judged, strict=True))

    return scores


def photographs(count, seed):
    noise = np.random.default_rng(seed).normal(size=(count, 3, 30, 33))
    return (0.5 + gaussian_filter(noise, (0, 1, 2, 2)) + 0.004 * noise).astype(np.float32)


def features(labels, seed):
    noise = np.random.default_rng(seed).normal(0, 0.3, (len(labels), DIMENSIONS))
    return (CENTRES[labels] + noise).astype(np.float32)


def sticker(images):
    images[..., 10:14, 17:21] = np.indices((4, 4)).sum(axis=0) % 2
    return images


def grain(images):
    return images + np.random.default_rng(9).normal(0, 0.03, images.shape[1:])


def one_frequency(images):
    return images + 0.1 * np.outer(dct_matrix(30)[20], dct_matrix(33)[25])


@pytest.mark.parametrize(
    ("kind", "score", "trigger", "settings"),
    [
        (PatchResidual, "patch", sticker, {}),
        (PatchResidual, "patch", sticker, {"patch_size": 4, "coefficients": 30}),
        (PatchResidual, "noise", grain, {}),
        (SpectrumPeak, "spectrum", one_frequency, {}),
    ],
)
def test_each_image_score_sees_its_kind_of_trigger(kind, score, trigger, settings):
    scores, labels = fit(kind, photographs(200, 0), np.zeros(200, int), **settings), [0] * 50
    clean, triggered = photographs(50, 1), trigger(photographs(50, 2))
    assert scores(triggered, labels)[score].min() > scores(clean, labels)[score].max()


@pytest.mark.parametrize(
    ("settings", "paper", "sparsity"),
    [({}, False, 3), ({"sparsity": 5}, False, 5), ({"patch_size": 4}, False, 5), ({}, True, 5)],
)
def test_long_patches_take_fewer_steps_unless_told_otherwise(settings, paper, sparsity):
    rng, sample = (
        np.random.default_rng(0),
        Sample(photographs(40, 0), answers([0] * 40), np.arange(40)),
    )
    recipe = Recipe(DctSettings(**settings), FeatureSettings(), paper, make_engine("cpu"), rng)
    assert PatchResidual.fit(sample, recipe).sparsity == sparsity


@pytest.mark.parametrize(
    ("kind", "score"),
    [(ClassDistance, "distance"), (LayerProbe, "dissent"), (LayerProbe, "excess")],
)
def test_each_class_score_sees_features_of_another_class(kind, score):
    labels = np.arange(300) % CLASSES
    scores, later = fit(kind, features(labels, 0), labels), features(labels, 1)
    hijacked = (labels + 1) % CLASSES
    assert scores(later, hijacked)[score].min() > scores(later, labels)[score].max()


def test_the_residual_sees_features_unlike_any_clean_ones():
    labels = np.arange(300) % CLASSES
    scores, later = fit(FeatureResidual, features(labels, 0), labels), features(labels, 1)
    shifted = later + np.random.default_rng(2).normal(0, 2, DIMENSIONS)
    assert scores(shifted, labels)["residual"].min() > scores(later, labels)["residual"].max()


def test_a_class_with_no_images_is_judged_more_mildly_than_a_wrong_class():
    labels = np.arange(300) % (CLASSES - 1)
    unseen, later = np.full(20, CLASSES - 1), features(np.zeros(20, int), 1)
    distance = fit(ClassDistance, features(labels, 0), labels)
    assert distance(later, unseen)["distance"].max() < distance(later, [1] * 20)["distance"].min()
    assert not fit(LayerProbe, features(labels, 0), labels)(later, unseen)["dissent"].any()
