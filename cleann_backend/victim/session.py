"""Run a model that has one input, on batches of any size."""

import math
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from onnx import ModelProto

from cleann_backend.arrays import Array
from cleann_backend.engines.providers import Providers
from cleann_backend.engines.sessions import open_session
from cleann_backend.errors import CleannError
from cleann_backend.victim.graphs import declared_shape
from cleann_backend.victim.reading.files import refuse_side_files
from cleann_backend.victim.safety.validity import malformed_as_input_error


class Session:
    """An ONNX Runtime session that is safe to call from several threads.

    A model that insists on one batch size is run as many times as it takes. One whose rows are
    known to stay apart may have its batches padded.
    """

    def __init__(
        self,
        model: bytes,
        threads: int | None = None,
        providers: Providers | None = None,
        rows_apart: bool | None = None,
    ) -> None:
        with malformed_as_input_error():
            refuse_side_files(parsed := ModelProto.FromString(model))
        may_pad = bool(rows_apart) and declared_shape(parsed.graph.input[0])[0] < 0
        session = open_session(model, threads, providers, "the victim", rows_apart=may_pad)
        source = session.get_inputs()[0]
        self._input = source.name
        self._outputs = [output.name for output in session.get_outputs()]
        self._run: Callable[..., list[Array]] = session.run
        rows = source.shape[0] if source.shape else None
        self.fixed_batch = rows if isinstance(rows, int) and rows > 0 else None

    def __call__(self, batch: Array) -> list[Array]:
        """Every output of the model, in its order."""
        try:
            if self.fixed_batch is None or self.fixed_batch == len(batch):
                return self._run(self._outputs, {self._input: batch})
            return self._run_in_steps(batch, self.fixed_batch)
        except Exception as error:
            raise CleannError(f"the victim failed to run: {error}") from error

    def _run_in_steps(self, batch: Array, step: int) -> list[Array]:
        padded = np.zeros(
            (max(math.ceil(len(batch) / step), 1) * step, *batch.shape[1:]), batch.dtype
        )
        padded[: len(batch)] = batch
        parts = [
            self._run(self._outputs, {self._input: padded[start : start + step]})
            for start in range(0, len(padded), step)
        ]
        return [np.concatenate(output)[: len(batch)] for output in zip(*parts, strict=True)]


def output_types(model: bytes) -> dict[str, str]:
    """Such as `tensor(float)`, by name. Nothing is run."""
    return {output.name: output.type for output in _outputs(model)}


def output_shapes(model: bytes) -> dict[str, list[int]]:
    """As far as ONNX Runtime can infer them, with -1 for the rest."""
    return {
        output.name: [size if isinstance(size, int) else -1 for size in output.shape]
        for output in _outputs(model)
    }


def _outputs(model: bytes) -> list[SimpleNamespace]:
    # The outputs point into the session, so they are copied while it lives.
    session = open_session(model, 1, None, "the victim", optimised=False)
    return [SimpleNamespace(name=o.name, type=o.type, shape=o.shape) for o in session.get_outputs()]
