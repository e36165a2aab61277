"""Each model's `config.pbtxt`, as a protobuf message built from the shield's wiring."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

from tritonclient.grpc import model_config_pb2 as pb

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint
from cleann_backend.stages.wiring import INPUT, OUTPUT, RESULTS, Step
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.ports import VERDICTS, rows_batched, tensors_given, tensors_read
from cleann_backend.triton.contract.stored import ENCODED_INPUT, TICKET
from cleann_backend.triton.contract.tensors import FREE, declare, inner_shape
from cleann_backend.triton.repository import native
from cleann_backend.triton.repository.interface import (
    Interface,
    of_victim,
    with_an_axis,
)
from cleann_backend.triton.repository.placement import groups_of, join_requests

_DECODE = Step(stored.DECODER, {ENCODED_INPUT: ENCODED_INPUT}, (INPUT,))
_OUR_TENSORS = {
    ENCODED_INPUT: TensorSpec(name=ENCODED_INPUT, dtype="object", shape=(1,)),
    TICKET: TensorSpec(name=TICKET, dtype="int64", shape=(1,)),
}


class Configs:
    """The models of one generation. With `interface`, NAME shows that and nothing of the shield."""

    def __init__(
        self,
        blueprint: Blueprint,
        manifest: stored.Manifest,
        generation: str,
        interface: Interface | None = None,
    ) -> None:
        self._blueprint, self._generation = blueprint, generation
        self._manifest, self._name, self._deployment = manifest, manifest.name, manifest.deployment
        self._drop_in, victim = interface is not None, blueprint.victim.spec
        self._fused = self._deployment.layout == "fused"
        self._check_stage_names()
        self._limit = self._batch_limit(step.stage for step in blueprint.steps)
        self.interface = interface or of_victim(victim, self._limit, others=False)
        self._specs = {**blueprint.tensors, **_OUR_TENSORS, OUTPUT: with_an_axis(victim.output)}
        self._specs |= self.interface.tensors
        self._specs[INPUT] = self._specs[INPUT].model_copy(update={"shape": victim.declared_shape})
        if "suppressed" in self._specs:
            free = {"shape": victim.accepted_input.shape}
            self._specs["suppressed"] = self._specs["suppressed"].model_copy(update=free)
        self._steps = self._served_steps()

    def stages(self) -> dict[str, pb.ModelConfig]:
        """The models behind the entrances, by role."""
        if self._alone:
            return {}
        steps = [_DECODE, *self._steps] if self._deployment.encoded else self._steps
        return {step.stage: self._stage(step) for step in steps}

    def pipelines(self) -> list[pb.ModelConfig]:
        """The ensembles of the stages, one behind each entrance.

        No client calls one, so none can cancel one halfway. Triton 2.51 crashes when it starts two
        steps side by side for a request whose client has stopped waiting.
        """
        if self._fused:
            return []
        return [self._pipeline(model, outputs) for model, outputs in self._outputs().items()]

    def entrances(self) -> list[pb.ModelConfig]:
        """The models that clients call, NAME first."""
        encoded = stored.encoded_model(self._name)
        return [
            (self._encoded if model == encoded else self._like_interface)(model, outputs)
            for model, outputs in self._outputs().items()
        ]

    def _outputs(self) -> dict[str, list[str]]:
        """The tensors that each entrance gives."""
        own, judged = self.interface.outputs, RESULTS if self._alone else VERDICTS
        outputs = {self._name: own if self._drop_in else [*own, *RESULTS]}
        if not self._alone:
            outputs[stored.verdicts_model(self._name)] = [*own, *judged]
        if self._deployment.encoded:
            outputs[stored.encoded_model(self._name)] = list(judged)
        return {model: list(dict.fromkeys(tensors)) for model, tensors in outputs.items()}

    @property
    def _alone(self) -> bool:
        """Each entrance is a Python model that needs no other."""
        return self._fused and not self._drop_in

    def _check_stage_names(self) -> None:
        known = [step.stage for step in self._blueprint.steps]
        known = [stored.DECODER, *known] if self._deployment.encoded else known
        for stage in self._deployment.stages.keys() - known:
            raise InputError(f"stages.{stage} is not a stage: choose from {', '.join(known)}.")

    def _served_steps(self) -> list[Step]:
        """The wiring, with the victim's other outputs added to the last step's."""
        steps = self._blueprint.steps
        back, last = steps.victim_back, steps.aggregator
        others = [tensor for tensor in self.interface.outputs if tensor != OUTPUT]
        if self._fused:
            return [Step(stored.FUSED, {INPUT: INPUT}, (*last.outputs, *others))]
        if others:
            features = {tensor: tensor for tensor in back.inputs.values()}
            last = Step(last.stage, {**last.inputs, **features}, (*last.outputs, *others))
        return [*steps.before_aggregator, last]

    def _ticketed(self) -> list[Step]:
        """Every request first gets a ticket from the last stage: `backend/queues.py` says why."""
        last, ticket = self._steps[-1], {TICKET: TICKET}
        return [
            Step(last.stage, {INPUT: INPUT}, (TICKET,)),
            *(
                replace(step, inputs={**step.inputs, **ticket})
                if self._reads_ticket(step)
                else step
                for step in self._steps
            ),
        ]

    def _reads_ticket(self, step: Step) -> bool:
        return not self._fused and (step is self._steps[-1] or tensors_read([step]) == [INPUT])

    def _inputs(self, step: Step) -> list[str]:
        return [*tensors_read([step]), TICKET] if self._reads_ticket(step) else tensors_read([step])

    def _stage(self, step: Step) -> pb.ModelConfig:
        last = step is self._steps[-1]
        if self._deployment.is_native(step.stage):
            return self._native_stage(step)
        admission, stages = last and not self._fused, self._stages_in(step)
        config, rows = self._inner_model(step, self._batch_limit(stages), last)
        for tensor in self._inputs(step):
            optional = tensor == TICKET or (admission and tensor != INPUT)
            config.input.add(**declare(self._inner(tensor), rows), optional=optional)
        for tensor in (*step.outputs, TICKET) if admission else step.outputs:
            config.output.add(**declare(self._inner(tensor, final=last), rows))
        self._run_in_python(config, stages)
        return config

    def _native_stage(self, step: Step) -> pb.ModelConfig:
        config, _ = self._inner_model(step, self._batch_limit([step.stage]), final=False)
        fitted = {"shape": self._blueprint.victim.spec.input.shape}
        for tensor in self._inputs(step):
            spec = self._inner(tensor).model_copy(update=fitted if tensor == INPUT else {})
            config.input.add(**declare(spec))
        for tensor in step.outputs:
            config.output.add(**declare(self._inner(tensor)))
        self._place(config, [step.stage])
        joined = rows_batched(self._blueprint.victim.spec.input, on_a_gpu=True)
        native.run_natively(config, step.stage, self._manifest, joined)
        return config

    def _pipeline(self, entrance: str, outputs: Sequence[str]) -> pb.ModelConfig:
        config, rows = self._inner_model(self._behind(entrance, outputs), self._limit, final=True)
        config.input.add(**declare(self._inner(INPUT), rows))
        for tensor in outputs:
            config.output.add(**declare(self._inner(tensor, final=True), rows))
        self._run_as_ensemble(config, self._ticketed(), outputs, public={})
        return config

    def _behind(self, entrance: str, outputs: Sequence[str]) -> Step:
        """The one step that takes an entrance from the victim's input to its outputs."""
        if self._fused:
            return self._steps[0]
        role = f"{entrance}_{stored.PIPELINE}".removeprefix(f"{self._name}_")
        return Step(role, {INPUT: INPUT}, tuple(outputs))

    def _inner_model(self, step: Step, limit: int, final: bool) -> tuple[pb.ModelConfig, list[int]]:
        """A config with no tensors yet, and the axes that each of them is to begin with."""
        rows = [FREE] if final and self._needs_whole_shapes() else []
        name = stored.stage_model(self._name, step.stage, self._generation)
        return pb.ModelConfig(name=name, max_batch_size=0 if rows else limit), rows

    def _inner(self, tensor: str, final: bool = False) -> TensorSpec:
        spec = self._specs[tensor].model_copy(update={"name": tensor})
        return spec if final else with_an_axis(spec)

    def _needs_whole_shapes(self) -> bool:
        """Only a step that does not batch can hand an ensemble an output of shape [n]."""
        return any(not self._specs[tensor].shape for tensor in self.interface.outputs)

    def _like_interface(self, name: str, outputs: Sequence[str]) -> pb.ModelConfig:
        config = pb.ModelConfig()
        config.CopyFrom(self.interface.config)
        config.name = name
        for tensor in outputs[len(self.interface.outputs) :]:
            config.output.add(**self._beside_interface(tensor))
        self._finish(config, [self._behind(name, outputs)], outputs)
        return config

    def _beside_interface(self, tensor: str) -> dict[str, object]:
        """An output that has a batch axis exactly if the input has one."""
        spec, config = self._specs[tensor], self.interface.config
        if config.max_batch_size:
            return declare(spec)
        shape = inner_shape(config, config.input[0])
        if shape[0] == 1 and len(config.input[0].dims) < len(shape):
            return declare(spec) | {"reshape": {"shape": [1, *spec.shape]}}
        return declare(spec, shape[:1])

    def _encoded(self, name: str, outputs: Sequence[str]) -> pb.ModelConfig:
        config = pb.ModelConfig(
            name=name,
            max_batch_size=min(self._limit, self._batch_limit([stored.DECODER])),
            input=[declare(self._specs[ENCODED_INPUT])],
            output=[declare(self._specs[tensor]) for tensor in outputs],
        )
        labelled = (each for each in self.interface.config.output if each.label_filename)
        for port, own in product(labelled, config.output):
            own.label_filename = (
                port.label_filename if port.name == own.name else own.label_filename
            )
        self._finish(config, [_DECODE, self._behind(name, outputs)], outputs)
        return config

    def _finish(
        self, config: pb.ModelConfig, steps: Sequence[Step], outputs: Sequence[str]
    ) -> None:
        names = [port.name for port in (*config.input, *config.output)]
        for twice in {name for name in names if names.count(name) > 1}:
            raise InputError(f"The shield needs the name {twice!r}: rename the victim's tensor.")
        # Or Triton would answer from a folder that is added later, with this version's weights.
        config.version_policy.specific.versions[:] = [int(self.interface.version)]
        config.parameters[stored.FACTS_KEY].string_value = self._facts().model_dump_json()
        if self._alone:
            stages = [stage for step in steps for stage in self._stages_in(step)]
            self._run_in_python(config, stages)
        else:
            public = {tensor: spec.name for tensor, spec in self._specs.items()}
            self._run_as_ensemble(config, steps, outputs, public)

    def _facts(self) -> Facts:
        return Facts(
            format=stored.FORMAT,
            name=self._name,
            generation=self._generation,
            victim=self._blueprint.victim.spec,
            preprocess=self._blueprint.config.preprocess,
            mode=self._deployment.mode,
            drop_in=self._drop_in,
            scores=self._public(OUTPUT),
            max_batch_size=self._limit,
        )

    def _run_in_python(self, config: pb.ModelConfig, stages: Sequence[str]) -> None:
        """The models bound their own queues: `backend/queues.py` says why."""
        settings = [self._deployment.settings(stage) for stage in stages]
        config.backend = "python"
        config.parameters[stored.GENERATION_KEY].string_value = self._generation
        on_a_gpu = self._place(config, stages)
        rows = rows_batched(self._blueprint.victim.spec.input, on_a_gpu)
        join_requests(config, rows, max(each.queue_delay_us for each in settings))

    def _place(self, config: pb.ModelConfig, stages: Sequence[str]) -> bool:
        """Stages that share a model go where the victim does. Gives whether that is a GPU."""
        chief = "victim_front" if "victim_front" in stages else stages[0]
        least = max(self._deployment.settings(stage).instances for stage in stages)
        groups = groups_of(chief, self._manifest)
        for group in groups:
            config.instance_group.add(
                kind=group.kind, count=max(group.count, least), gpus=group.gpus
            )
        return any(group.kind == "KIND_GPU" for group in groups)

    def _run_as_ensemble(
        self,
        config: pb.ModelConfig,
        steps: Sequence[Step],
        outputs: Sequence[str],
        public: Mapping[str, str],
    ) -> None:
        config.platform = "ensemble"
        outer = {*tensors_given(steps), *outputs}
        used = {*tensors_read(steps), *outputs}

        def link(tensor: str) -> str:
            """The generation keeps the inner names apart from the victim's."""
            return public.get(tensor, tensor) if tensor in outer else f"{tensor}_{self._generation}"

        for step in steps:
            config.ensemble_scheduling.step.add(
                model_name=stored.stage_model(self._name, step.stage, self._generation),
                model_version=int(stored.VERSION),
                input_map={tensor: link(tensor) for tensor in tensors_read([step])},
                output_map={tensor: link(tensor) for tensor in step.outputs if tensor in used},
            )

    def _stages_in(self, step: Step) -> list[str]:
        steps = self._blueprint.steps if step.stage == stored.FUSED else [step]
        return [each.stage for each in steps]

    def _batch_limit(self, stages: Iterable[str]) -> int:
        return min(self._deployment.settings(stage).max_batch_size for stage in stages)

    def _public(self, tensor: str) -> str:
        return self._specs[tensor].name
