"""Run an upstream stage from inside the aggregator, through Triton's BLS."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import triton_python_backend_utils as triton

from cleann_backend.arrays import Arrays
from cleann_backend.errors import CleannError
from cleann_backend.stages import Blueprint
from cleann_backend.stages.chunks import BYTES_ON_A_DEVICE
from cleann_backend.stages.wiring import INPUT, Step
from cleann_backend.triton.contract.ports import as_tensor
from cleann_backend.triton.contract.stored import TICKET, Manifest, stage_model

_BYTES_AT_ONCE = 2**18
"""Repairs share each stage's queue with clean requests, which then wait for one photo at most."""


class StageUnavailableError(CleannError):
    """A stage that has just taken an input does not take its repairs."""


class RemoteCall:
    """A `Call` that reaches the stages of one generation, and no other."""

    def __init__(
        self, manifest: Manifest, generation: str, blueprint: Blueprint, whole_rounds: bool
    ) -> None:
        """With `whole_rounds`, as suits a device, a round of repairs goes as one batch."""
        self._most_bytes = BYTES_ON_A_DEVICE if whole_rounds else _BYTES_AT_ONCE
        self._name, self._deployment = manifest.name, manifest.deployment
        self._generation, self._specs = generation, blueprint.tensors
        self._input_type = manifest.input_type
        self._inputs = {step.stage: step.inputs for step in blueprint.steps}
        # BLS's own time-out ends only a wait in a queue. A thread lets us leave a stuck stage too.
        self._threads = ThreadPoolExecutor(2)  # The repairs call, and so may the main thread.

    def __call__(self, step: Step, inputs: Arrays) -> Arrays:
        seconds = self._deployment.second_look_seconds
        outputs = self._threads.submit(self._in_batches, step, inputs)
        try:
            return outputs.result(seconds)
        except TimeoutError:
            outputs.cancel()
            message = f"{step.stage} did not answer in {seconds:g} seconds."
            raise StageUnavailableError(message) from None

    def _in_batches(self, step: Step, inputs: Arrays) -> Arrays:
        fitting = self._most_bytes // sum(rows[0].nbytes for rows in inputs.values())
        size = min(max(fitting, 1), self._deployment.settings(step.stage).max_batch_size)
        parts = [
            self._infer(step, {port: rows[start : start + size] for port, rows in inputs.items()})
            for start in range(0, len(next(iter(inputs.values()))), size)
        ]
        return {
            tensor: as_tensor(np.concatenate([part[tensor] for part in parts]), self._specs[tensor])
            for tensor in step.outputs
        }

    def _infer(self, step: Step, inputs: Arrays) -> Arrays:
        tensors = {self._inputs[step.stage][port]: rows for port, rows in inputs.items()}
        if self._input_type and INPUT in tensors:
            tensors[INPUT] = tensors[INPUT].astype(self._input_type)
        if INPUT in tensors and self._deployment.is_native(step.stage):
            tensors[TICKET] = np.zeros((len(tensors[INPUT]), 1), np.int64)
        response = triton.InferenceRequest(
            model_name=stage_model(self._name, step.stage, self._generation),
            inputs=[triton.Tensor(name, np.ascontiguousarray(t)) for name, t in tensors.items()],
            requested_output_names=list(step.outputs),
            preferred_memory=triton.PreferredMemory(triton.TRITONSERVER_MEMORY_CPU, 0),
        ).exec()
        if response.has_error():
            message = f"{step.stage} failed on a repair: {response.error().message()}"
            raise StageUnavailableError(message)
        return {tensor.name(): tensor.as_numpy() for tensor in response.output_tensors()}
