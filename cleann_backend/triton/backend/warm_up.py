"""Compile and allocate while a model loads, so that no request has to."""

from collections.abc import Sequence

from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages import Blueprint, Runtime
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.wiring import INPUT, Call, Step, run
from cleann_backend.triton.contract.ports import wires_given
from cleann_backend.triton.contract.probe import probe

_DAMNING = 1000


def warm_steps(blueprint: Blueprint, steps: Sequence[Step], call: Call) -> None:
    run(steps, call, {wire: probe(blueprint.wires[wire]) for wire in wires_given(steps)})


def warm_aggregator(blueprint: Blueprint, step: Step, runtime: Runtime | None = None) -> None:
    """A stand-in answers its calls, since Triton allows none until the model has loaded.

    Evidence against the input and against every repair takes it through the whole second look.
    """

    def damning(wire: str, rows: int) -> Array:
        spec = blueprint.wires[wire]
        strength = _DAMNING if spec.dtype.startswith("float") and wire != INPUT else 1
        return probe(spec).repeat(rows, 0) * strength

    def stand_in(upstream: Step, inputs: Arrays) -> Arrays:
        rows = len(next(iter(inputs.values())))
        return {wire: damning(wire, rows) for wire in upstream.outputs}

    aggregator = Aggregator(blueprint, stand_in, runtime)
    aggregator({port: damning(wire, 1) for port, wire in step.inputs.items()})
