"""OMP against SPAMS, against this core's matrix product, and on two threads."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.engines import SparseCoder, make_engine
from scripts.speed.bench import Bench
from scripts.speed.report import Finding, Row, Table, against, duration
from scripts.speed.timing import in_turns, on_one_core, pinned, require


@dataclass(frozen=True)
class Size:
    length: int
    atoms: int
    sparsity: int
    signals: int

    def __str__(self) -> str:
        return f"{self.length}x{self.atoms}x{self.sparsity}, {self.signals} signals"

    def draw(self) -> tuple[Array, Array]:
        """Gaussian atoms and signals: every atom is as likely as any, so the cache helps least."""
        rng = np.random.default_rng(0)
        atoms = rng.standard_normal((self.atoms, self.length), np.float32)
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        return atoms, rng.standard_normal((self.signals, self.length), np.float32)

    @property
    def operations(self) -> int:
        """Floating-point: the first product, then Gram-Schmidt on atoms and on Gram rows."""
        steps, length, atoms = self.sparsity, self.length, self.atoms
        pursuit = length * steps * (steps + 5) + atoms * steps * (steps - 1)
        return self.signals * (2 * length * atoms + pursuit)


FLOORS_AND_GOALS = {
    Size(48, 1000, 5, 2048): (6, 10),
    Size(192, 1000, 5, 784): (5, 10),
    Size(85, 420, 50, 256): (2.5, 6),
    Size(520, 2622, 80, 64): (3.5, 6),
}
LARGE_BATCH = Size(48, 1000, 5, 32768)
GEMM_SIDE = 768
CHECKED_SIGNALS = 64
LEAST_SIGNALS_FOR_GRAM = 11
"""With fewer, SPAMS does without the Gram matrix."""


def against_spams(bench: Bench) -> Iterator[Finding]:
    require(find_spec("spams") and find_spec("sklearn"), "install the `bench` extra")
    engine, rates, setups = make_engine("cpu", threads=1), [], []
    square = np.ones((GEMM_SIDE, GEMM_SIDE), np.float32)
    gemm = partial(np.matmul, square, square.copy(), out=square.copy())
    for size, (floor, goal) in FLOORS_AND_GOALS.items():
        atoms, signals = size.draw()
        prepare = partial(SparseCoder, atoms, size.sparsity, engine)
        ours = partial(prepare().reconstruct, signals)
        theirs = partial(_spams, atoms, size.sparsity, signals)
        _check_ours(size, ours())
        _check_theirs(size, theirs(), ours())
        their_setup = partial(_spams, atoms, 1, signals[:LEAST_SIGNALS_FOR_GRAM])
        sides = [theirs, ours, their_setup, prepare, gemm]
        spams, coding, spams_setup, setup, product = on_one_core(sides, bench.seconds)
        measure = f"OMP over SPAMS, {size}"
        yield Row(measure, spams / coding, against(spams, coding), floor, goal, True)
        rate, peak = size.operations / coding / 1e9, 2 * GEMM_SIDE**3 / product / 1e9
        rates.append([size, f"{rate:.0f}", f"{peak:.0f}", f"{rate / peak:.0%}"])
        ratios = (spams - spams_setup) / coding, spams / (coding + setup)
        setups.append(
            [size, duration(spams_setup), duration(setup), *(f"{r:.2f}x" for r in ratios)]
        )
    yield Table("OMP beside this core's GEMM", ["Size", "GFLOP/s", "GEMM GFLOP/s", "Share"], rates)
    header = ["Size", "SPAMS's set-up", "Ours", "Over SPAMS, neither counted", "Both counted"]
    yield Table("OMP and the Gram matrix", header, setups)


def two_threads(bench: Bench) -> Iterator[Finding]:
    atoms, signals = LARGE_BATCH.draw()
    with pinned(cores=2):
        engines = [make_engine("cpu", threads=threads) for threads in (1, 2)]
        coders = [SparseCoder(atoms, LARGE_BATCH.sparsity, engine) for engine in engines]
        sides = [partial(coder.reconstruct, signals) for coder in coders]
        require(np.array_equal(sides[0](), sides[1]()), "two threads changed the result")
        one, two = in_turns(sides, bench.seconds)
    measure = f"OMP on two threads over one, {LARGE_BATCH}"
    yield Row(measure, one / two, against(one, two), 1.7, 1.9, higher_is_better=True)


def _spams(atoms: Array, sparsity: int, signals: Array) -> Any:
    """Sparse codes, [m, n]. Without `eps` and `lambda1` it may stop before choosing any atom."""
    import spams

    return spams.omp(signals.T, atoms.T, L=sparsity, eps=0.0, lambda1=0.0, numThreads=1)


def _check_ours(size: Size, reconstruction: Array) -> None:
    from sklearn.linear_model import orthogonal_mp

    atoms, signals = (matrix.astype(np.float64) for matrix in size.draw())
    codes = orthogonal_mp(atoms.T, signals[:CHECKED_SIGNALS].T, n_nonzero_coefs=size.sparsity)
    errors = np.abs(reconstruction[:CHECKED_SIGNALS] - codes.T @ atoms).max(axis=1)
    require(np.mean(errors < 1e-3) >= 0.98, f"OMP disagrees with scikit-learn at {size}")


def _check_theirs(size: Size, codes: Any, reconstruction: Array) -> None:
    """SPAMS chooses atoms by another rule, so it is held only to doing as much work, as well."""
    atoms, signals = size.draw()
    require(codes.nnz == size.sparsity * size.signals, f"SPAMS stopped early at {size}")
    theirs, ours = (np.linalg.norm(signals - each) for each in (codes.T @ atoms, reconstruction))
    require(theirs < 1.05 * ours, f"SPAMS left a larger residual at {size}")
