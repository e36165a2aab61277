"""The baseline: the victim alone in ONNX Runtime, on one thread.

This file is also copied into a Triton repository, as the `model.py` beside `victim.onnx`.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime as ort

from cleann_backend.arrays import Array


def load(path: Path, providers: list[Any] | None = None) -> Callable[[Array], Array]:
    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    session = ort.InferenceSession(path, options, providers or ["CPUExecutionProvider"])
    source, outputs = session.get_inputs()[0].name, [session.get_outputs()[0].name]
    return lambda batch: session.run(outputs, {source: batch})[0]


def blank(path: Path) -> Array:
    """A batch of one. A victim's work does not depend on its values."""
    source = ort.InferenceSession(path, providers=["CPUExecutionProvider"]).get_inputs()[0]
    return np.ones([1, *source.shape[1:]], np.uint8 if "uint8" in source.type else np.float32)


class TritonPythonModel:
    def initialize(self, args: dict[str, str]) -> None:
        import triton_python_backend_utils

        self._triton = triton_python_backend_utils
        folder = Path(args["model_repository"], args["model_version"])
        providers = json.loads((folder / "providers.json").read_bytes())
        self._victim = load(folder / "victim.onnx", list(providers.items()))

    def execute(self, requests: list[Any]) -> list[Any]:
        parts = [request.inputs()[0].as_numpy() for request in requests]
        output = self._victim(parts[0] if len(parts) == 1 else np.concatenate(parts))
        responses, start = [], 0
        for request, part in zip(requests, parts, strict=True):
            (name,) = request.requested_output_names()
            tensor = self._triton.Tensor(name, output[start : start + len(part)])
            responses.append(self._triton.InferenceResponse([tensor]))
            start += len(part)
        return responses
