"""Run a model that has one input, on batches of any size."""

import math
import os
from collections.abc import Callable, Sequence
from types import SimpleNamespace

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError, InputError

# Or it keeps a device ID and a database of events in the user's cache. It reads this on import.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime as ort

ort.disable_telemetry_events()

CPU = "CPUExecutionProvider"
_FATAL_ONLY = 4


class Session:
    """An ONNX Runtime session that is safe to call from several threads.

    A model that insists on one batch size is run as many times as it takes.
    """

    def __init__(
        self, model: bytes, threads: int | None = None, providers: Sequence[str] | None = None
    ) -> None:
        if b"location" in model:  # The key of every side file. Without it, onnx is not needed.
            from cleann_backend.victim.reading.files import parse, refuse_side_files

            refuse_side_files(parse(model))
        session = _open(model, _options(threads), _available(providers or [CPU]))
        source = session.get_inputs()[0]
        self._input = source.name
        self._outputs = [output.name for output in session.get_outputs()]
        # The Python wrapper's checks cost more than a small half does, and the core repeats them.
        self._run: Callable[..., list[Array]] = getattr(session, "_sess", session).run
        rows = source.shape[0] if source.shape else None
        self.fixed_batch = rows if isinstance(rows, int) and rows > 0 else None

    def __call__(self, batch: Array) -> list[Array]:
        """Every output of the model, in its order."""
        try:
            if self.fixed_batch is None or self.fixed_batch == len(batch):
                return self._run(self._outputs, {self._input: batch}, None)
            return self._run_in_steps(batch, self.fixed_batch)
        except Exception as error:
            raise CleannError(f"the victim failed to run: {error}") from error

    def _run_in_steps(self, batch: Array, step: int) -> list[Array]:
        padded = np.zeros(
            (max(math.ceil(len(batch) / step), 1) * step, *batch.shape[1:]), batch.dtype
        )
        padded[: len(batch)] = batch
        parts = [
            self._run(self._outputs, {self._input: padded[start : start + step]}, None)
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
    options = _options(threads=1)
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    # The outputs point into the session, so they are copied while it lives.
    session = _open(model, options, [CPU])
    return [SimpleNamespace(name=o.name, type=o.type, shape=o.shape) for o in session.get_outputs()]


def _open(model: bytes, options: ort.SessionOptions, providers: list[str]) -> ort.InferenceSession:
    try:
        session = ort.InferenceSession(model, options, providers, enable_fallback=0)
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        raise InputError(f"ONNX Runtime cannot load the victim: {error}") from error
    # A provider that was compiled in counts as available, and is dropped if it cannot start.
    for name in providers:
        if name not in session.get_providers():
            raise InputError(
                f"ONNX Runtime could not start {name!r}, and would have run the victim on "
                f"{session.get_providers()[0]!r}: install the driver and libraries that it needs, "
                "or take it out of `providers`"
            )
    return session


def _available(providers: Sequence[str]) -> list[str]:
    """Left to itself, ONNX Runtime falls back to the CPU with no more than a warning."""
    installed = ort.get_available_providers()
    for name in providers:
        if name not in installed:
            raise InputError(
                f"ONNX Runtime has no provider {name!r} here; it has {', '.join(installed)}"
            )
    return list(providers)


def _options(threads: int | None) -> ort.SessionOptions:
    options = ort.SessionOptions()
    options.log_severity_level = _FATAL_ONLY  # Errors are raised; they need no echo on stderr.
    options.intra_op_num_threads = threads or _cores_if_confined()
    # Several sessions and processes share the cores, so an idle thread must sleep.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    # ONNX Runtime's own format would slip past every check made on an ONNX graph.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    return options


def _cores_if_confined() -> int:
    """With 0, ONNX Runtime puts a thread on every core, even those that the process was denied."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return usable if usable < (os.cpu_count() or 0) else 0
