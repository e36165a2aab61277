"""What the CPU engine promises beyond the protocol: exact repeats, exact choices, other CPUs."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from cleann_backend.engines import make_engine
from cleann_backend.engines.cpu import engine as cpu_engine
from cleann_backend.engines.cpu import shortlist, target
from cleann_backend.engines.protocol import in_bfloat16
from cleann_backend.errors import InputError
from tests.engines.oracle import agreement, normal, problem, reference_residuals, unit

ATOMS, SIGNALS = problem(length=50, atoms=300, signals=4001)

EVERY_OPERATOR = """
import sys
import numpy as np
from cleann_backend.engines import make_engine
from cleann_backend.engines.cpu import target

engine, (atoms, weights, signals) = make_engine("cpu"), np.load("problem.npz").values()
operators = [
    engine.sparse_residual(atoms, 9),
    engine.affine(weights),
    engine.residual_distance(atoms, 9, weights, weights[:, 0]),
    engine.sparse_residual(atoms, 35),
]
for operator in operators:
    assert np.array_equal(operator(signals), np.concatenate([operator(s[None]) for s in signals]))
np.savez("results.npz", *(operator(signals) for operator in operators))
print(target.LANES, "torch" in sys.modules)
"""

LEVELS_HERE = [
    name
    for name, level in target.LEVELS.items()
    if set(level.features) <= set(target.LEVEL.features)
]

needs_integers = pytest.mark.skipif(not target.HAS_INTEGER_PRODUCTS, reason="needs AVX2")


def distance(threads, atoms=300):
    return make_engine("cpu", threads=threads).residual_distance(
        ATOMS[:atoms], 8, normal(50, 50), normal(50)
    )


@pytest.mark.parametrize("atoms", [100, 300], ids=["plain", "shortlisted"])
@pytest.mark.parametrize("batch", [1, 2, 3, 5, 7, 13, 64])
def test_a_row_has_the_same_bits_in_any_batch(batch, atoms):
    operator = distance(threads=1, atoms=atoms)
    pieces = [operator(SIGNALS[first : first + batch]) for first in range(0, 4001, batch)]
    assert_array_equal(np.concatenate(pieces), operator(SIGNALS))


def test_any_number_of_threads_gives_the_same_bits():
    assert_array_equal(distance(threads=3)(SIGNALS), distance(threads=1)(SIGNALS))


def test_doing_without_the_gram_matrix_gives_the_same_answer(monkeypatch):
    kept = distance(threads=1)(SIGNALS)
    monkeypatch.setattr(cpu_engine, "MAX_GRAM_ATOMS", 0)
    assert_array_equal(distance(threads=1)(SIGNALS), kept)


def test_memory_grows_with_the_atoms_not_their_square():
    engine, (atoms, signals) = make_engine("cpu", threads=1), problem(48, 10_000, 500)
    engine.sparse_residual(ATOMS, 5)  # The compiler's memory is not the dictionary's.
    tracemalloc.start()
    try:
        engine.sparse_residual(atoms, 5)(signals)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 4 * len(atoms) ** 2 / 20


@needs_integers
def test_a_shortlist_changes_no_bit(monkeypatch):
    assert shortlist.suits(ATOMS, 8)
    shortlisted = distance(threads=1)(SIGNALS)
    monkeypatch.setattr(shortlist, "LEAST_ATOMS", np.inf)
    assert_array_equal(distance(threads=1)(SIGNALS), shortlisted)


@needs_integers
def test_a_shortlist_tells_apart_atoms_that_integers_cannot():
    """Each signal has two atoms of its own, of which the later is better by a part in 100,000."""
    worse, better = ATOMS[:150], ATOMS[150:]
    signals = worse + np.float32(1 + 1e-5) * better
    best = np.abs(signals.astype(np.float64) @ ATOMS.T).argmax(axis=1)
    rows = best == np.arange(150, 300)
    # One step alone is not shortlisted, so an atom in a dimension of its own takes the first.
    signals = np.hstack([signals, np.full((150, 1), 3, np.float32)])[rows]
    atoms = np.block([[ATOMS, np.zeros((300, 1))], [np.zeros(50), 1]]).astype(np.float32)
    assert shortlist.suits(atoms, 2) and rows.sum() > 100
    assert agreement(make_engine("cpu").sparse_residual(atoms, 2)(signals), atoms, 2, signals) == 1


@needs_integers
def test_a_shortlist_follows_a_residual_far_below_its_first_rounding():
    signals = 1000 * ATOMS[:200] + SIGNALS[:200] / 100
    residuals = make_engine("cpu").sparse_residual(ATOMS, 6)(signals)
    errors = np.linalg.norm(residuals - reference_residuals(ATOMS, 6, signals), axis=1)
    assert np.mean(errors < 0.01 * np.linalg.norm(residuals, axis=1)) >= 0.95


@needs_integers
def test_a_shortlist_survives_codes_too_large_for_its_integers():
    """Atoms that are nearly parallel must nearly cancel, to make up a signal across them."""
    atoms, signals = unit(1 + 0.03 * normal(300, 50)), SIGNALS[:200]
    assert shortlist.suits(atoms, 8)
    residuals = make_engine("cpu").sparse_residual(atoms, 8)(signals)
    assert agreement(residuals, atoms, 8, signals) >= 0.98


@pytest.mark.parametrize("least_atoms", [1, np.inf], ids=["shortlisted", "plain"])
def test_right_when_the_chosen_gram_rows_are_packed(least_atoms, monkeypatch):
    monkeypatch.setattr(shortlist, "LEAST_ATOMS", least_atoms)
    atoms, signals = problem(length=120, atoms=3000, signals=30)
    assert (
        agreement(make_engine("cpu").sparse_residual(atoms, 47)(signals), atoms, 47, signals) == 1
    )


def test_atoms_too_long_for_integers_are_not_shortlisted():
    assert not shortlist.suits(1.1 * ATOMS, 8)


@pytest.mark.parametrize("level", LEVELS_HERE)
def test_right_at_every_level_that_this_cpu_has(level, tmp_path):
    """The baseline has the 128-bit registers of NEON."""
    lanes = 16 if level in ("avx512", "vnni") else 8
    weights, signals = in_bfloat16(normal(70, 50)), SIGNALS[:41]
    np.savez(tmp_path / "problem.npz", ATOMS, weights, signals)
    command = [sys.executable, "-c", EVERY_OPERATOR]
    environment = os.environ | {target.LEVEL_VARIABLE: level}
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed.split() == [str(lanes), "False"]
    residuals, products, distances, deep = np.load(tmp_path / "results.npz").values()
    assert agreement(residuals, ATOMS, 9, signals) == agreement(deep, ATOMS, 35, signals) == 1
    assert_allclose(products, signals @ weights.T, atol=1e-4)
    whitened = residuals @ weights.T + weights[:, 0]
    assert_allclose(distances, np.square(whitened).sum(axis=1), rtol=1e-4)


CLOSE_CHOICES = """
import numpy as np
from cleann_backend.engines import make_engine

atoms, signals = np.load("problem.npz").values()
np.save("residuals.npy", make_engine("cpu").sparse_residual(atoms, 16)(signals))
"""


@pytest.mark.parametrize("level", LEVELS_HERE)
def test_every_level_settles_a_close_choice_as_exact_arithmetic_does(level, tmp_path):
    """Like features, the atoms lean one way, and the first takes nearly all of each signal."""
    atoms = unit(1 + normal(300, 50)).astype(np.float32)
    exact = atoms.astype(np.float64)
    signals = 1000 * exact[0] + SIGNALS[:300]
    across = exact - np.outer(exact @ exact[0], exact[0])
    for signal in signals:
        products = across @ signal
        second, first = np.argsort(np.abs(products))[-2:]
        apart = (
            np.sign(products[first]) * across[first] - np.sign(products[second]) * across[second]
        )
        signal += (5e-5 - apart @ signal) * apart / (apart @ apart)
    signals = signals.astype(np.float32)
    np.savez(tmp_path / "problem.npz", atoms, signals)
    environment = os.environ | {target.LEVEL_VARIABLE: level}
    subprocess.run([sys.executable, "-c", CLOSE_CHOICES], cwd=tmp_path, env=environment, check=True)
    assert agreement(np.load(tmp_path / "residuals.npy"), atoms, 16, signals) >= 0.98


def test_a_level_that_does_not_exist_is_named(monkeypatch):
    monkeypatch.setenv(target.LEVEL_VARIABLE, "avx3")
    with pytest.raises(InputError, match="CLEANN_CPU_LEVEL is 'avx3'"):
        target.highest_level()


@pytest.mark.parametrize("shape", [(0, 5), (5, 0)])
def test_weights_with_an_empty_axis_give_the_bias(shape):
    bias, rows = normal(shape[0]), normal(13, shape[1])
    results = make_engine("cpu").affine(np.zeros(shape, np.float32), bias)(rows)
    assert_array_equal(results, np.tile(bias, (13, 1)))


def test_whitening_that_is_not_finite_gives_no_finite_distance():
    whitening = normal(50, 50)
    whitening[40, 7] = np.nan
    operator = make_engine("cpu").residual_distance(ATOMS, 8, whitening, normal(50))
    assert not np.isfinite(operator(SIGNALS[:20])).any()


def test_the_usual_variable_limits_the_default_threads_only(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert (make_engine("cpu").threads, make_engine("cpu", threads=3).threads) == (1, 3)


def test_weights_held_in_half_the_memory_give_the_same_bits():
    weights = in_bfloat16(ATOMS)
    nudged = np.vstack([weights, ATOMS[:1]])
    halved, whole = (make_engine("cpu").affine(each)(SIGNALS[:20]) for each in (weights, nudged))
    assert_array_equal(halved, whole[:, :-1])
    assert np.abs(weights - ATOMS).max() <= np.abs(ATOMS).max() / 256
