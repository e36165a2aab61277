"""Build a Python model from its folder in the repository."""

import json
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from cleann_backend import victim
from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import InputError
from cleann_backend.shield.storage import load_blueprint
from cleann_backend.stages import Stage, build_stage, probes
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.wiring import Step
from cleann_backend.triton.backend import stub
from cleann_backend.triton.backend.counters import Counters
from cleann_backend.triton.backend.decider import Decider
from cleann_backend.triton.backend.devices import Devices
from cleann_backend.triton.backend.queues import (
    Admission,
    QueueFullError,
    RepairQueue,
    RequestQueue,
    Room,
    last_returned,
)
from cleann_backend.triton.backend.remote_stages import RemoteCall, StageUnavailableError
from cleann_backend.triton.backend.reporter import Reporter
from cleann_backend.triton.backend.requests import Adapter, Service
from cleann_backend.triton.backend.warm_up import sizes_to_warm, warm_aggregator, warm_steps
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.contract.ports import other_tensors, public_names, rows_batched


def load(role: str, args: dict[str, str]) -> tuple[Adapter, ExitStack]:
    """What answers requests, and what is to be closed at the end. `args` are Triton's."""
    stub.check_numpy()
    stub.log_to_triton()
    config = json.loads(args["model_config"])
    generation = config["parameters"][stored.GENERATION_KEY]["string_value"]
    payload = Path(args["model_repository"], args["model_version"], generation)
    with ExitStack() as cleanup:
        cleanup.enter_context(generations.hold(payload))
        model = _Model(role, config, payload, args, cleanup)
        service = model.start()
        stub.settle()
        halved = {each["name"] for each in config["output"] if each["data_type"] == "TYPE_FP16"}
        return Adapter(service, model.names, _output_shapes(config), halved), cleanup.pop_all()


def _output_shapes(config: dict[str, Any]) -> dict[str, list[int]]:
    first = 0 if config["max_batch_size"] else 1
    return {
        tensor["name"]: (tensor["reshape"]["shape"] if "reshape" in tensor else tensor["dims"])[
            first:
        ]
        for tensor in config["output"]
    }


class _Model:
    """The stages that one process runs: one, all five, or for the decoder none."""

    def __init__(
        self,
        role: str,
        config: dict[str, Any],
        payload: Path,
        args: dict[str, str],
        cleanup: ExitStack,
    ) -> None:
        source = payload / stored.MANIFEST
        self._manifest = stored.Manifest.read(source.read_bytes(), source)
        self._deployment, self._cleanup = self._manifest.deployment, cleanup
        self._is_share = (payload / stored.SHARE).is_dir()
        folder = payload / (stored.SHARE if self._is_share else stored.SHIELD)
        self._blueprint = blueprint = load_blueprint(folder)
        self._name, self._role = config["name"], role
        self._batches = config["max_batch_size"] > 1
        self._generation = payload.name
        self._steps = [step for step in blueprint.steps if role in (step.stage, stored.FUSED)]
        self._devices = Devices(self._manifest, args, cleanup)
        self._is_native = self._deployment.layout == "native"
        whole_rounds = self._is_native or self._devices.runtime(role).likes_large_batches
        self._remote = RemoteCall(self._manifest, payload.name, blueprint, whole_rounds)
        groups = config["instance_group"]
        self._instances = sum(each["count"] * max(len(each["gpus"]), 1) for each in groups)
        self._stages: dict[str, Stage] = {}
        public = (
            public_names(blueprint.victim.spec) if stored.FACTS_KEY in config["parameters"] else {}
        )
        tensor_of = {name: tensor for tensor, name in public.items()}
        declared = [port["name"] for port in (*config["input"], *config["output"])]
        self.names = {name: tensor_of.get(name, name) for name in declared}

    def start(self) -> Service:
        blueprint, deployment = self._blueprint, self._deployment
        threads = [deployment.settings(step.stage).threads for step in self._steps]
        stub.limit_threads(max(threads, default=1))
        np.seterr(all="ignore")  # Overflow on absurd input ends as a flag, and needs no warning.
        last = blueprint.steps.aggregator
        upstream = [step for step in self._steps if step is not last]
        for step in upstream:
            self._build(step)
        warm_steps(blueprint, upstream, self._call)
        decider, admission = (
            (self._decider(), self._admission()) if last in self._steps else (None, None)
        )
        request_queue = self._request_queue()
        if decider or self._devices.engines or request_queue:
            counters = decider.counters if decider else None
            reporter = Reporter(
                self._manifest,
                counters,
                admission or request_queue,
                self._devices.engines.values(),
                self._generation,
            )
            self._cleanup.callback(reporter.close)
        repair_queue = RepairQueue(Room.of(deployment), deployment.hurry_after_seconds)
        self._cleanup.callback(repair_queue.close)
        if request_queue:
            self._cleanup.callback(request_queue.close)  # First, since it feeds the repairs.
        return Service(
            blueprint,
            upstream,
            self._call,
            self._outages(),
            repair_queue,
            decider,
            admission,
            request_queue,
            deployment.mode == "watch",
            self._requests_apart(),
            self._check_native_stages() if self._is_native and decider else None,
        )

    def _build(self, step: Step) -> None:
        blueprint, runtime = self._blueprint, self._devices.runtime(step.stage)
        self._stages[step.stage] = build_stage(step.stage, blueprint, runtime, self._call)
        if probes.are_called_for(blueprint, runtime):
            probes.check_steps(blueprint, [step], self._call)
        most = self._deployment.settings(step.stage).max_batch_size
        for rows in sizes_to_warm(blueprint, runtime, most):
            warm_steps(blueprint, [step], self._call, rows)

    def _check_native_stages(self) -> Callable[[], None]:
        """Triton lets no model call another while it loads, so the first request has this done."""
        steps = [step for step in self._blueprint.steps if self._deployment.is_native(step.stage)]

        @cache
        def fault() -> str | None:
            try:
                probes.check_steps(self._blueprint, steps, self._remote)
            except InputError as error:
                return str(error)
            return None

        def check() -> None:
            if found := fault():
                raise StageUnavailableError(found)

        return check

    def _requests_apart(self) -> bool:
        """The aggregator runs the back half too, for the victim's other outputs."""
        if all(step.stage.endswith("analyzer") for step in self._steps):
            return False
        if self._manifest.requests_apart or self._is_share:  # A share has half a victim at most.
            return bool(self._manifest.requests_apart)
        # A stored proof spares the import of onnx. Older formats' proofs are made again.
        own = self._blueprint.victim
        return not own.spec.rows_apart and victim.rows_may_mix(own)

    def _decider(self) -> Decider:
        blueprint, deployment = self._blueprint, self._deployment
        runtime = self._devices.runtime("aggregator")
        warm_aggregator(blueprint, blueprint.steps.aggregator, runtime)
        aggregator = Aggregator(blueprint, self._call, runtime)
        counters = Counters(blueprint, deployment, self._generation)
        return Decider(blueprint, deployment, aggregator, self._call, counters, self._others())

    def _others(self) -> Callable[[Array, Array], Arrays] | None:
        if other_tensors(self._blueprint.victim.spec).keys().isdisjoint(self.names.values()):
            return None
        from cleann_backend.stages.other_outputs import OtherOutputs

        return OtherOutputs(self._blueprint.victim, self._devices.runtime("victim_back"))

    def _admission(self) -> Admission | None:
        if stored.TICKET not in self.names.values():
            return None
        shared = last_returned(self._name, self._instances)
        return Admission(Room.of(self._deployment), self._cleanup.enter_context(shared))

    def _request_queue(self) -> RequestQueue | None:
        """Requests reach a fused model and a decoder with no ticket."""
        if self._role not in (stored.FUSED, stored.DECODER):
            return None
        stages = [step.stage for step in self._steps] or [self._role]
        deployment, spec = self._deployment, self._blueprint.victim.spec
        limits = [deployment.settings(stage).max_batch_size for stage in stages]
        rows = min(*limits, rows_batched(spec.input, self._devices.gpu is not None))
        # Triton joins only requests of one size. A file or a board may take any length of time.
        joined = self._batches and rows > 1 and not spec.free_axes
        steady = self._role == stored.FUSED and deployment.engine != "fpga"
        return RequestQueue(Room.of(deployment), rows, skippable=joined and steady)

    def _call(self, step: Step, inputs: Arrays) -> Arrays:
        stage = self._stages.get(step.stage)
        return stage(inputs) if stage else self._remote(step, inputs)

    def _outages(self) -> tuple[type[Exception], ...]:
        outages = (StageUnavailableError, QueueFullError)
        if self._deployment.engine != "fpga" or not self._devices.engines:
            return outages
        from cleann_backend.engines.fpga import BoardError

        return (*outages, BoardError)
