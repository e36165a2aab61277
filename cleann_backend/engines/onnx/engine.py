"""The plain engine's formulas, joined into one graph for each stage."""

import logging
import threading
from collections.abc import Callable

from cleann_backend.arrays import Arrays
from cleann_backend.engines import providers as devices
from cleann_backend.engines.numpy import NumpyEngine
from cleann_backend.engines.onnx.graph import PRODUCER
from cleann_backend.engines.onnx.tensor import Tensor, trace
from cleann_backend.engines.protocol import Formula, UntraceableError
from cleann_backend.engines.sessions import open_session
from cleann_backend.errors import CleannError

_log = logging.getLogger(__name__)


class OnnxEngine(NumpyEngine):
    """`providers` are ONNX Runtime's. On any of them the graphs compute in full float32."""

    fuses = True

    def __init__(
        self, threads: int | None = None, providers: devices.Providers | None = None
    ) -> None:
        super().__init__(threads)
        self._threads, self._providers = threads, devices.in_full_precision(providers)

    def fused(self, formula: Formula) -> Formula:
        """It is traced when it is first called."""
        compiled: dict[object, Formula] = {}
        lock = threading.Lock()

        def run(inputs: Arrays) -> Arrays:
            if any(isinstance(rows, Tensor) for rows in inputs.values()):
                return formula(inputs)
            form = tuple((name, rows.shape[1:], rows.dtype) for name, rows in inputs.items())
            with lock:
                if form not in compiled:
                    compiled[form] = self._compile(formula, inputs)
            return compiled[form](inputs)

        return run

    def _compile(self, formula: Formula, example: Arrays) -> Callable[[Arrays], Arrays]:
        try:
            model = trace(formula, example)
        except UntraceableError as error:
            if devices.is_on_a_device(self._providers):
                _log.warning("Part of the shield is no graph, and will be slow: %s.", error)
            return formula
        session = open_session(
            model.SerializeToString(),
            self._threads,
            self._providers,
            subject="the shield's graph",
            wholly=model.producer_name == PRODUCER,
            rows_apart=True,
        )
        names = [output.name for output in model.graph.output]

        def run(inputs: Arrays) -> Arrays:
            try:
                return dict(zip(names, session.run(names, dict(inputs)), strict=True))
            except Exception as error:  # ONNX Runtime's errors share no narrower base.
                raise CleannError(f"the shield's graph failed to run: {error}") from error

        return run
