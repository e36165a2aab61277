import numpy as np
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from cleann_backend.analysis.algebra.linear import EXPLAINED, Moments

RNG = np.random.default_rng(0)
ROWS = RNG.normal(1, 1, (300, 20)).astype(np.float32)
LOGITS = (ROWS @ RNG.normal(size=(20, 4)) - [0, 0, 0, 1e3]).astype(np.float32)
CENTRED = ROWS - ROWS.mean(axis=0)
RIDGE = 0.5 * np.square(CENTRED).sum() / 20


def moments(rows=slice(None)):
    return Moments.of(ROWS[rows], LOGITS[rows], np.arange(300)[rows] // 2)


def test_the_forecast_is_ridge_regression():
    ridge = Ridge(RIDGE).fit(ROWS, LOGITS - LOGITS.mean(axis=1, keepdims=True))
    expected = np.column_stack([ridge.coef_, ridge.intercept_])
    assert_allclose(moments().readings(0.5)[1], expected, atol=5e-3)


def test_the_votes_are_shrunk_linear_discriminants_and_none_for_an_unseen_class():
    labels = LOGITS.argmax(axis=1)
    means = np.array([CENTRED[labels == label].mean(axis=0) for label in range(3)])
    within = CENTRED.T @ CENTRED - EXPLAINED * means[labels].T @ means[labels] + RIDGE * np.eye(20)
    voting = moments().readings(0.5)[0]
    assert_allclose(voting[:3, :-1], 300 * np.linalg.solve(within, means.T).T, atol=1e-3)
    assert not voting[3].any()


def test_sums_can_be_joined_and_taken_apart():
    first, rest = moments(slice(100)), moments(slice(100, None))
    for found, expected in ((first + rest, moments()), (moments() - first, rest)):
        assert_allclose(found.readings(0.5), expected.readings(0.5), atol=5e-3)
        assert (found.images == expected.images).all()


def test_no_rows_add_nothing():
    assert_allclose((moments() + moments(slice(0))).readings(0.5), moments().readings(0.5))
