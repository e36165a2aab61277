"""Where a clean input's time goes, at batch 1, in the paper's terms where it has them."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from cleann_backend import Shield
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine, Operator, make_engine
from cleann_backend.stages import Runtime, build_stage
from cleann_backend.stages.wiring import INPUT, Step, run
from scripts.speed.bench import Bench, judged
from scripts.speed.report import Finding, Table, duration
from scripts.speed.timing import over_batches, pinned

Given = TypeVar("Given")
Result = TypeVar("Result")

RECOVERY, OUTLIERS, REST = "sparse recovery", "outlier distance", "the rest"
COMPONENTS = {
    ("dct_analyzer", RECOVERY): "DCT and sparse recovery (D-SR)",
    ("dct_analyzer", OUTLIERS): "Patch outlier distance (D-OLD)",
    ("dct_analyzer", REST): "Rest of the DCT analyzer",
    ("victim_front", REST): "Victim, front",
    ("feature_analyzer", RECOVERY): "Feature sparse recovery (F-SR)",
    ("feature_analyzer", OUTLIERS): "Feature outlier distance (F-OLD)",
    ("feature_analyzer", REST): "Rest of the feature analyzer",
    ("victim_back", REST): "Victim, back",
    ("aggregator", REST): "Aggregator",
}


def breakdown(bench: Bench) -> Iterator[Finding]:
    paper = bench.fit("paper", bench.victim, bench.images("fit"), preset="paper")
    columns = [_column(shield, bench) for shield in (bench.shield, paper)]
    lines = list(zip([*COMPONENTS.values(), "Total"], *columns, strict=True))
    yield Table("Time by component", ["Component", "Default", "`--preset paper`"], lines)


def _column(shield: Shield, bench: Bench) -> list[str]:
    clean, stopwatch = judged(shield, bench.untriggered, flagged=False), _Stopwatch(shield)
    predict = over_batches(stopwatch.predict, clean, 1)
    calls, deadline = 0, time.monotonic() + bench.seconds / 2
    with pinned(cores=1):
        while calls == 0 or time.monotonic() < deadline:
            predict()
            calls += 1
    times = [stopwatch.seconds[component] / calls for component in COMPONENTS]
    total = sum(times)
    return [*(f"{duration(each)} ({each / total:.0%})" for each in times), duration(total)]


class _Stopwatch(Engine):
    """Runs the stages, and is their engine. Unfused, so that recovery and distance show apart."""

    compiles = True

    def __init__(self, shield: Shield) -> None:
        self.seconds: dict[tuple[str, str], float] = defaultdict(float)
        self._engine, self._steps = make_engine("cpu", threads=1), shield.blueprint.steps
        self._stage, self._charged = "", 0.0
        runtime = Runtime(self, threads=1)
        self._stages = {
            name: self._timed(REST, build_stage(name, shield.blueprint, runtime, self._call))
            for name in (step.stage for step in self._steps)
        }

    def predict(self, batch: Array) -> Arrays:
        return run(self._steps, self._call, {INPUT: batch})

    def cutter(self, shape: tuple[int, ...], size: int) -> Operator:
        return self._engine.cutter(shape, size)

    def resizer(self, down: Array, across: Array) -> Operator:
        return self._engine.resizer(down, across)

    def spectrum_peak(self, *settings: Any) -> Operator:
        return self._engine.spectrum_peak(*settings)

    def sparse_residual(self, atoms: Array, sparsity: int) -> Operator:
        return self._timed(RECOVERY, self._engine.sparse_residual(atoms, sparsity))

    def affine(self, weights: Array, bias: Array | None = None) -> Operator:
        return self._engine.affine(weights, bias)

    def residual_distance(
        self, atoms: Array, sparsity: int, whitening: Array, bias: Array
    ) -> Operator:
        return self._timed(OUTLIERS, super().residual_distance(atoms, sparsity, whitening, bias))

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        self._stage = step.stage
        return self._stages[step.stage](inputs)

    def _timed(self, part: str, function: Callable[[Given], Result]) -> Callable[[Given], Result]:
        """Charges `part` with the time in `function` that nothing inside it was charged with."""

        def timed(given: Given) -> Result:
            charged, start = self._charged, time.thread_time()
            result = function(given)
            own = time.thread_time() - start - (self._charged - charged)
            self.seconds[self._stage, part] += own
            self._charged += own
            return result

        return timed
