"""Batches as one model takes them, whatever its config makes of the batch axis."""

import numpy as np
from tritonclient.grpc import InferInput, InferResult
from tritonclient.grpc.model_config_pb2 import DataType, ModelConfig
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import InputError
from cleann_backend.stages.wiring import OUTPUT
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.ports import VERDICTS
from cleann_backend.triton.contract.tensors import FREE, inner_shape

_MAX_REQUEST_BYTES = 16 * 2**20
"""Larger requests gain nothing, and make each stage's shared memory grow."""


class Entrance:
    """A model that gives the shield's outputs."""

    def __init__(self, config: ModelConfig, facts: Facts) -> None:
        self.config, self._victim = config, facts.victim
        self._input = config.input[0]
        self._inner = inner_shape(config, self._input)
        self._most = config.max_batch_size or facts.max_batch_size
        declared = {port.name for port in config.output}
        names = {tensor: tensor for tensor in VERDICTS}
        names[OUTPUT] = facts.scores or facts.victim.output.name
        self.outputs = {tensor: name for tensor, name in names.items() if name in declared}

    def rows(self, batch: Array) -> int:
        """How many of `batch` go in one request."""
        fitting = min(self._most, max(1, _MAX_REQUEST_BYTES // batch[0].nbytes))
        return fitting if self._inner[0] == FREE else self._inner[0]

    def request_input(self, batch: Array) -> InferInput:
        """A model that insists on more rows than there are gets the last one again."""
        if (missing := self._inner[0] - len(batch)) > 0:
            batch = np.concatenate([batch, batch[-1:].repeat(missing, axis=0)])
        if self._input.data_type == DataType.TYPE_FP16 and batch.dtype == np.float32:
            batch = batch.astype(np.float16)
        if self._input.HasField("reshape"):
            batch = batch.reshape(self._outer_shape(batch))
        tensor = InferInput(self._input.name, list(batch.shape), np_to_triton_dtype(batch.dtype))
        return tensor.set_data_from_numpy(batch)

    def results(self, result: InferResult, rows: int) -> Arrays:
        tensors = {tensor: result.as_numpy(name) for tensor, name in self.outputs.items()}
        shapes = {
            OUTPUT: self._victim.output.shape,
            "cleann_mask": tensors["cleann_mask"].shape[-2:],
        }
        return {w: array.reshape(-1, *shapes.get(w, (1,)))[:rows] for w, array in tensors.items()}

    def _outer_shape(self, batch: Array) -> list[int]:
        """Triton pairs the free axes on the two sides of a reshape in their order."""
        if batch.shape[1:] != (wanted := self._victim.input.shape):
            raise InputError(
                f"The input has shape {list(batch.shape)}, but this shield was fit on "
                f"{[FREE, *wanted]}."
            )
        free = (size for size, dim in zip(batch.shape, self._inner, strict=True) if dim == FREE)
        dims = [FREE, *self._input.dims] if self.config.max_batch_size else self._input.dims
        return [next(free) if dim == FREE else dim for dim in dims]
