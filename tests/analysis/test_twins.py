"""Each compiled loop gives what its NumPy definition does."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cleann_backend.analysis import calibration
from cleann_backend.analysis.detectors import distance, patches, probe, witness
from cleann_backend.witness import patches as patch_encoder

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.normal(0, 5, shape).astype(np.float32)


def positive(*shape):
    return RNG.random(shape, np.float32) + np.float32(0.01)


LOGITS = normal(9, 6)
LOGITS -= LOGITS.max(axis=1, keepdims=True)
SURENESS = np.float32([0.9, 0, 0.5, 1, 1, 0.2])
SPOILED = np.where(np.eye(4, 9), np.float32([np.nan, np.inf, -np.inf, 0])[:, None], normal(4, 9))


@pytest.mark.parametrize(
    ("twins", "arguments"),
    [
        (calibration._highest, (SPOILED, normal(4), positive(4), LOGITS)),
        *((patches._peak_and_level, (positive(3, 30), positive(5, 6), n)) for n in (1, 2, 3, 7)),
        (distance._terms, (normal(3, 20), normal(3, 8))),
        (probe._dissent_and_excess, (normal(9, 12), LOGITS, SURENESS)),
        (witness._scores, (3 * normal(9, 18), LOGITS, SURENESS, np.float32([0.7, 0.45, 1]))),
        (patch_encoder._patches, (normal(2, 3, 9, 12), normal(3), positive(3))),
        (
            patch_encoder._pooled,
            (normal(40, 64), 999 * positive(1), positive(4, 4), positive(5, 4)),
        ),
    ],
)
def test_a_loop_is_its_plain_twin(twins, arguments):
    assert twins.loop is not twins.plain
    expected, found = twins.plain(*arguments), twins.loop(*arguments)
    assert found.dtype == expected.dtype == np.float32
    assert_allclose(found, expected, rtol=1e-4, atol=1e-4)
