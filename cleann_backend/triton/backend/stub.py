"""Get on with the process that Triton runs a Python model in."""

import gc
import logging
import os
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import triton_python_backend_utils as triton
from threadpoolctl import threadpool_limits

from cleann_backend.errors import CleannError

_TURN_SECONDS = 0.0002
"""How long a second look may keep the interpreter from a clean request. Python's own is 5 ms."""


def check_numpy() -> None:
    """A stub built on pybind11 before 2.12 gives empty tensors under NumPy 2, and no error."""
    if np.lib.NumpyVersion(np.__version__).major < 2:
        return
    stub = Path("/proc/self/exe").read_bytes()
    if b"numpy.core.multiarray" in stub and b"NumpyVersion" not in stub:
        raise CleannError(
            f"This Triton's Python backend cannot work with NumPy {np.__version__}: "
            "pip install 'numpy<2', or use a newer Triton."
        )


def limit_threads(threads: int) -> None:
    """Each stage is a process, and each pool in it would otherwise take every core."""
    for pool in ("OMP", "OPENBLAS", "MKL"):  # For the libraries that are yet to load.
        os.environ[f"{pool}_NUM_THREADS"] = str(threads)
    threadpool_limits(threads)


def settle() -> None:
    """Do now what would otherwise hold up some request."""
    import_module("asyncio")  # The stub imports it during its first request.
    sys.setswitchinterval(_TURN_SECONDS)
    gc.collect()
    gc.freeze()  # No later collection walks all that the imports made.


def log_to_triton() -> None:
    logger = logging.getLogger("cleann_backend")
    logger.addHandler(_TritonLog())
    logger.setLevel(logging.INFO)
    logger.propagate = False


class _TritonLog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            triton.Logger.log_error(self.format(record))
        elif record.levelno >= logging.WARNING:
            triton.Logger.log_warn(self.format(record))
        else:
            triton.Logger.log_info(self.format(record))
