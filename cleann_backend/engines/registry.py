"""Engines by name. Each is imported only when asked for, since torch and pynq are heavy extras."""

import logging
from functools import cache
from importlib import import_module
from typing import Any

from cleann_backend.engines.protocol import Engine
from cleann_backend.engines.providers import Providers, is_on_a_device
from cleann_backend.errors import CleannError, InputError

_CLASSES = {
    "cpu": "CpuEngine",
    "numpy": "NumpyEngine",
    "onnx": "OnnxEngine",
    "torch": "TorchEngine",
    "fpga": "FpgaEngine",
}


def make_engine(name: str, **options: Any) -> Engine:
    """Build what runs the analyzers' arithmetic.

    Parameters
    ----------
    name
        `cpu`, `onnx`, `numpy`, `torch` or `fpga`.
    options
        That engine's own, such as `threads`, `providers` or `device`.

    Returns
    -------
    Engine
        Where the `cpu` engine's compiler cannot be loaded, the `onnx` engine takes its place.

    Examples
    --------
    >>> import numpy as np
    >>> double = make_engine("numpy").affine(2 * np.eye(2, dtype=np.float32))
    >>> double(np.float32([[1, 3]])).tolist()
    [[2.0, 6.0]]
    """
    if name not in _CLASSES:
        raise InputError(f"There is no engine called {name!r}: choose from {', '.join(_CLASSES)}.")
    try:
        return _class_of(name)(**options)
    except CleannError:
        raise
    except Exception as error:  # A compiler that does not suit this machine may raise anything.
        if name != "cpu":
            raise
        _warn_of_no_compiler(repr(error))
        return make_engine("onnx", **options)


def _class_of(name: str) -> type[Engine]:
    try:
        return getattr(import_module(f"cleann_backend.engines.{name}"), _CLASSES[name])
    except ModuleNotFoundError as error:
        if name == "cpu":
            raise
        raise CleannError(
            f"The {name} engine needs {error.name}: pip install 'cleann-backend[{name}]'."
        ) from error


@cache
def _warn_of_no_compiler(cause: str) -> None:
    logging.getLogger(__name__).warning(
        "llvmlite cannot compile here (%s), so the shield does without its kernels. It gives the "
        "same verdicts, more slowly. Reinstall llvmlite, or choose the onnx engine.",
        cause,
    )


def suited_engine(name: str, providers: Providers | None) -> str:
    """What `auto` stands for: the kernels on a CPU, and graphs on any other device."""
    if name != "auto":
        return name
    return "onnx" if is_on_a_device(providers) else "cpu"
