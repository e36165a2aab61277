"""Compile and allocate while a model loads, so that no request has to."""

from collections.abc import Sequence

from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.providers import TENSORRT, by_name, is_on_cuda, padded_sizes
from cleann_backend.stages import Blueprint, Runtime
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.wiring import INPUT, Call, Step, run
from cleann_backend.triton.contract.canary import canary
from cleann_backend.triton.contract.ports import rows_batched, tensors_given

_DAMNING = 1000


def warm_steps(blueprint: Blueprint, steps: Sequence[Step], call: Call, rows: int = 1) -> None:
    specs = blueprint.tensors
    run(steps, call, {name: canary(specs[name]).repeat(rows, 0) for name in tensors_given(steps)})


def sizes_to_warm(blueprint: Blueprint, runtime: Runtime, most: int) -> list[int]:
    """TensorRT builds its engine again for each larger batch, and CUDA plans for each size."""
    if TENSORRT in by_name(runtime.providers):
        return [most]
    joined = min(most, rows_batched(blueprint.victim.spec.input, on_a_gpu=True))
    return padded_sizes(joined) if is_on_cuda(runtime.providers) else []


def warm_aggregator(blueprint: Blueprint, step: Step, runtime: Runtime | None = None) -> None:
    """A stand-in answers its calls, since Triton allows none until the model has loaded.

    Evidence against the input and against every repair takes it through the whole second look.
    """

    def damning(tensor: str, rows: int) -> Array:
        spec = blueprint.tensors[tensor]
        strength = _DAMNING if spec.dtype.startswith("float") and tensor != INPUT else 1
        return canary(spec).repeat(rows, 0) * strength

    def stand_in(upstream: Step, inputs: Arrays) -> Arrays:
        rows = len(next(iter(inputs.values())))
        return {tensor: damning(tensor, rows) for tensor in upstream.outputs}

    aggregator = Aggregator(blueprint, stand_in, runtime)
    aggregator({port: damning(tensor, 1) for port, tensor in step.inputs.items()})
