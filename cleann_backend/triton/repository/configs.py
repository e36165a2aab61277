"""Each model's `config.pbtxt`, as a protobuf message built from the shield's wiring."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from tritonclient.grpc import model_config_pb2 as pb
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint
from cleann_backend.stages.wiring import INPUT, RESULTS, Step
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.ports import public_names, wires_given, wires_read

_DECODE = Step(stored.DECODER, {stored.ENCODED_INPUT: stored.ENCODED_INPUT}, (INPUT,))


class Configs:
    """The models of one generation."""

    def __init__(self, blueprint: Blueprint, manifest: stored.Manifest, generation: str) -> None:
        self._blueprint, self._generation = blueprint, generation
        self._name, self._deployment = manifest.name, manifest.deployment
        self._steps = (*([_DECODE] if self._deployment.encoded else []), *blueprint.steps)
        self._public = public_names(blueprint.victim.spec)
        self._check_stage_names()

    def stages(self) -> dict[str, pb.ModelConfig]:
        """The models behind the entrances, by stage."""
        if self._deployment.layout == "fused":
            return {}
        return {step.stage: self._stage(step) for step in self._steps}

    def entrances(self) -> list[pb.ModelConfig]:
        """The models that clients call."""
        configs = [self._entrance(self._name, self._blueprint.steps)]
        if self._deployment.encoded:
            configs.append(self._entrance(stored.encoded_model(self._name), self._steps))
        return configs

    def _check_stage_names(self) -> None:
        known = [step.stage for step in self._steps]
        for stage in self._deployment.stages.keys() - known:
            raise InputError(f"stages.{stage} is not a stage: choose from {', '.join(known)}.")

    def _stage(self, step: Step) -> pb.ModelConfig:
        name = stored.stage_model(self._name, step.stage, self._generation)
        config = self._declare(name, [step], step.outputs, names={})
        if gate := self._gate(step, self._blueprint.steps):
            config.input.add(**self._tensor(gate, names={}), optional=True)
        self._run_in_python(config, [step])
        return config

    def _entrance(self, name: str, steps: Sequence[Step]) -> pb.ModelConfig:
        config = self._declare(name, steps, RESULTS, self._public)
        tensors = [tensor.name for tensor in (*config.input, *config.output)]
        for twice in {tensor for tensor in tensors if tensors.count(tensor) > 1}:
            raise InputError(f"The shield needs the name {twice!r}: rename the victim's tensor.")
        config.parameters[stored.FACTS_KEY].string_value = self._facts().model_dump_json()
        if self._deployment.layout == "fused":
            self._run_in_python(config, steps)
        else:
            self._run_as_ensemble(config, steps)
        return config

    def _facts(self) -> Facts:
        return Facts(
            format=stored.FORMAT,
            name=self._name,
            generation=self._generation,
            victim=self._blueprint.victim.spec,
            preprocess=self._blueprint.config.preprocess,
        )

    def _declare(
        self, name: str, steps: Sequence[Step], outputs: Iterable[str], names: Mapping[str, str]
    ) -> pb.ModelConfig:
        return pb.ModelConfig(
            name=name,
            max_batch_size=min(self._deployment.settings(s.stage).max_batch_size for s in steps),
            input=[self._tensor(wire, names) for wire in wires_given(steps)],
            output=[self._tensor(wire, names) for wire in outputs],
        )

    def _tensor(self, wire: str, names: Mapping[str, str]) -> dict[str, object]:
        if wire == stored.ENCODED_INPUT:
            return {"name": wire, "data_type": "TYPE_STRING", "dims": [1]}
        spec, victim = self._blueprint.wires[wire], self._blueprint.victim.spec
        dims = [size or -1 for size in spec.shape]  # Triton takes an empty axis only as a free one.
        if wire == INPUT and victim.free_size:
            channels = victim.image_shape[0]
            dims = [channels, -1, -1] if victim.layout == "NCHW" else [-1, -1, channels]
        data_type = f"TYPE_{np_to_triton_dtype(np.dtype(spec.dtype))}"
        data_type = data_type.replace("BYTES", "STRING")
        return {"name": names.get(wire, wire), "data_type": data_type, "dims": dims}

    def _run_in_python(self, config: pb.ModelConfig, steps: Sequence[Step]) -> None:
        settings = [self._deployment.settings(step.stage) for step in steps]
        config.backend = "python"
        config.parameters[stored.GENERATION_KEY].string_value = self._generation
        config.instance_group.add(count=max(each.instances for each in settings), kind="KIND_CPU")
        config.dynamic_batching.SetInParent()
        config.dynamic_batching.max_queue_delay_microseconds = max(
            each.queue_delay_us for each in settings
        )

    def _run_as_ensemble(self, config: pb.ModelConfig, steps: Sequence[Step]) -> None:
        config.platform = "ensemble"
        used = {*wires_read(steps), *RESULTS}
        for step in steps:
            inputs = filter(None, [*wires_read([step]), self._gate(step, steps)])
            config.ensemble_scheduling.step.add(
                model_name=stored.stage_model(self._name, step.stage, self._generation),
                model_version=int(stored.VERSION),
                input_map={wire: self._link(wire, steps) for wire in inputs},
                output_map={wire: self._link(wire, steps) for wire in step.outputs if wire in used},
            )

    def _gate(self, step: Step, steps: Sequence[Step]) -> str | None:
        """A wire that `step` waits for and does not read, so that an ensemble has one first step.

        With two, the whole server hangs if one fails while Triton's gRPC thread is still starting
        the other: each then holds a lock that the other wants. A request with a NaN is enough.
        """
        given = set(wires_given(steps))
        firsts = [each for each in steps if given.issuperset(each.inputs.values())]
        leader = max(firsts, key=lambda first: len(_readers(first, steps)))
        if step is leader or step not in firsts:
            return None
        return min(leader.outputs, key=lambda wire: math.prod(self._blueprint.wires[wire].shape))

    def _link(self, wire: str, steps: Sequence[Step]) -> str:
        """A wire's name in an ensemble. The generation keeps inner ones apart from the victim's."""
        if wire in (*wires_given(steps), *RESULTS):
            return self._public.get(wire, wire)
        return f"{wire}_{self._generation}"


def _readers(source: Step, steps: Sequence[Step]) -> list[Step]:
    return [step for step in steps if set(source.outputs) & set(step.inputs.values())]
