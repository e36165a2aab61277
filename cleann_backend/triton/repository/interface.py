"""All that a client can see of a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import prod

from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.arrays import TensorSpec
from cleann_backend.stages.wiring import INPUT, OUTPUT
from cleann_backend.triton.contract.ports import other_tensors
from cleann_backend.triton.contract.stored import VERSION
from cleann_backend.triton.contract.tensors import declare
from cleann_backend.victim.spec import VictimSpec

LABEL_FILE = "cleann_labels.txt"


@dataclass(frozen=True)
class Interface:
    config: ModelConfig
    """With no name, and nothing about how the model is run."""
    tensors: Mapping[str, TensorSpec]
    """By tensor: the input and each output, as they are before any reshape for clients."""
    version: str = VERSION
    labels: Mapping[str, bytes] = field(default_factory=dict)
    """What the file of each `label_filename` holds."""
    losses: tuple[str, ...] = ()
    """What the old model had, and this has not."""

    @property
    def outputs(self) -> list[str]:
        return [tensor for tensor in self.tensors if tensor != INPUT]


def of_victim(victim: VictimSpec, max_batch_size: int, *, others: bool) -> Interface:
    outputs = {OUTPUT: victim.output, **(other_tensors(victim) if others else {})}
    outputs = {tensor: with_an_axis(spec) for tensor, spec in outputs.items()}
    config = ModelConfig(
        max_batch_size=max_batch_size,
        input=[declare(declared_input(victim))],
        output=[declare(spec) for spec in outputs.values()],
    )
    return Interface(config, {INPUT: victim.input, **outputs})


def for_drop_in(victim: VictimSpec, max_batch_size: int) -> Interface:
    """With every output, and with the class names for clients that ask Triton to classify."""
    interface = of_victim(victim, max_batch_size, others=True)
    if len(victim.class_names) != prod(victim.output.shape):
        return interface
    interface.config.output[0].label_filename = LABEL_FILE
    # A line break in one name would shift every later name to another class.
    lines = "".join(f"{' '.join(name.splitlines())}\n" for name in victim.class_names)
    return replace(interface, labels={LABEL_FILE: lines.encode(errors="replace")})


def with_an_axis(spec: TensorSpec) -> TensorSpec:
    """A model that batches gives one value an input as [n, 1]."""
    return spec.model_copy(update={"shape": spec.shape or (1,)})


def declared_input(victim: VictimSpec) -> TensorSpec:
    return victim.input.model_copy(update={"shape": victim.declared_shape})
