"""Runs the victim's front or back."""

from cleann_backend import victim
from cleann_backend.arrays import Arrays
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.wiring import Step


class VictimHalf:
    def __init__(self, model: bytes, step: Step, runtime: Runtime) -> None:
        victim.check_half(model)
        self._session = victim.Session(model, runtime.threads, runtime.providers)
        (self._input,) = step.inputs
        self._outputs = step.outputs

    def __call__(self, inputs: Arrays) -> Arrays:
        # The back half may go on to the victim's other outputs, which no stage reads.
        return dict(zip(self._outputs, self._session(inputs[self._input]), strict=False))
