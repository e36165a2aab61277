"""A network of the witness's, which runs by itself or as a part of a stage's graph."""

from functools import cached_property
from typing import Any

import numpy as np

from cleann_backend import victim
from cleann_backend.arrays import Array
from cleann_backend.engines.protocol import UntraceableError
from cleann_backend.engines.providers import Providers


class Network:
    """Gives the model's first output. No input can sway another's."""

    def __init__(self, model: bytes, threads: int | None, providers: Providers | None) -> None:
        victim.check_half(model)
        self._model, self._threads, self._providers = model, threads, providers

    def __call__(self, batch: Array) -> Array:
        if not isinstance(batch, np.ndarray):
            return self._inlined(batch)
        # One at a time needs no proof, and is no slower on a CPU.
        return np.concatenate([self._session(one[None])[0] for one in batch])

    @cached_property
    def _session(self) -> "victim.Session":
        return victim.Session(self._model, self._threads, self._providers)

    def _inlined(self, batch: Any) -> Any:
        from cleann_backend.engines.onnx.tensor import Tensor
        from cleann_backend.victim.reading.files import parse

        model, trial = parse(self._model), victim.Session(self._model, threads=1)
        if trial.fixed_batch:
            raise UntraceableError("the witness takes one image at a time")
        for crossing in victim.find_crossings(model):
            raise UntraceableError(f"the witness's {crossing}")
        example = trial(np.zeros(batch.shape, batch.dtype))[0]
        return Tensor(batch.graph, batch.graph.inline(model, batch.value, example))
