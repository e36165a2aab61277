"""Build a Python model from its folder in the repository."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, cast

import numpy as np

from cleann_backend.arrays import Arrays
from cleann_backend.engines import Engine, make_engine
from cleann_backend.shield.storage import load_blueprint
from cleann_backend.stages import Runtime, Stage, build_stage
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.wiring import Step
from cleann_backend.triton.backend import stub
from cleann_backend.triton.backend.adapter import Adapter
from cleann_backend.triton.backend.observer import Reporter, Tally
from cleann_backend.triton.backend.second_look import RemoteCall, StageUnavailableError
from cleann_backend.triton.backend.service import REJECTED, Service
from cleann_backend.triton.backend.warm_up import warm_aggregator, warm_steps
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.contract.ports import public_names


def load(role: str, args: dict[str, str]) -> tuple[Adapter, ExitStack]:
    """What answers requests, and what is to be closed at the end. `args` are Triton's."""
    stub.check_numpy()
    stub.log_to_triton()
    config = json.loads(args["model_config"])
    generation = config["parameters"][stored.GENERATION_KEY]["string_value"]
    payload = Path(args["model_repository"], args["model_version"], generation)
    with ExitStack() as cleanup:
        cleanup.enter_context(generations.hold(payload))
        model = _Model(role, payload, cleanup)
        service = model.start()
        stub.settle()
        wire_of = {name: wire for wire, name in model.names.items()}
        read = [tensor for tensor in config["input"] if not tensor.get("optional")]
        inputs, outputs = (
            {tensor["name"]: wire_of.get(tensor["name"], tensor["name"]) for tensor in side}
            for side in (read, config["output"])
        )
        return Adapter(service, inputs, outputs), cleanup.pop_all()


class _Model:
    """The stages that one process runs: one, all five, or for the decoder none."""

    def __init__(self, role: str, payload: Path, cleanup: ExitStack) -> None:
        source = payload / stored.MANIFEST
        self._manifest = stored.Manifest.read(source.read_bytes(), source)
        self._deployment, self._cleanup = self._manifest.deployment, cleanup
        self._blueprint = blueprint = load_blueprint(payload / stored.SHIELD)
        fused = role == stored.FUSED
        self._steps = [step for step in blueprint.steps if fused or step.stage == role]
        self._remote = RemoteCall(self._manifest, payload.name, blueprint.steps)
        self._stages: dict[str, Stage] = {}
        self._engines: dict[str, Engine] = {}
        self._aggregator: Step | None = None
        self._tally: Tally | None = None
        self.names = public_names(blueprint.victim.spec) if fused else {}

    def start(self) -> Service:
        threads = [self._deployment.settings(step.stage).threads for step in self._steps]
        stub.limit_threads(max(threads, default=1))
        np.seterr(all="ignore")  # Overflow on absurd input ends as a flag, and needs no warning.
        for step in self._steps:
            self._add(step)
        self._warm_up()
        self._observe()
        rejected = REJECTED[self._deployment.reject if self._aggregator else "never"]
        return Service(self._blueprint, self._steps, self._call, rejected, self._outages())

    def _add(self, step: Step) -> None:
        stage = step.stage
        settings = self._deployment.settings(stage)
        engine = cast(Engine, _LazyEngine(lambda: self._engine(stage)))
        runtime = Runtime(engine, settings.threads, settings.providers)
        self._stages[stage] = build_stage(stage, self._blueprint, runtime, self._call)
        if isinstance(self._stages[stage], Aggregator):
            self._aggregator = step

    def _engine(self, stage: str) -> Engine:
        options = self._deployment.engine_options(stage)
        key = repr(options)
        if key not in self._engines:
            self._engines[key] = make_engine(self._deployment.engine, **options)
            self._cleanup.callback(self._engines[key].close)
        return self._engines[key]

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        stage = self._stages.get(step.stage)
        return stage(inputs) if stage else self._remote(step, inputs)

    def _warm_up(self) -> None:
        others = [step for step in self._steps if step is not self._aggregator]
        warm_steps(self._blueprint, others, self._call)
        if self._aggregator:
            warm_aggregator(self._blueprint, self._aggregator)

    def _outages(self) -> tuple[type[Exception], ...]:
        if self._deployment.engine != "fpga" or not self._engines:
            return (StageUnavailableError,)
        from cleann_backend.engines.fpga import BoardError

        return (StageUnavailableError, BoardError)

    def _observe(self) -> None:
        if self._aggregator:
            name = self._aggregator.stage
            self._tally = Tally(self._blueprint, self._manifest)
            self._stages[name] = self._tally.watch(cast(Aggregator, self._stages[name]))
        if self._tally or self._engines:
            reporter = Reporter(self._manifest, self._tally, self._engines.values())
            self._cleanup.callback(reporter.close)


class _LazyEngine:
    """Numba, torch and pynq are heavy, and three stages of the five never touch their engine."""

    def __init__(self, make: Callable[[], Engine]) -> None:
        self._make = make

    def __getattr__(self, name: str) -> Any:
        return getattr(self._make(), name)
