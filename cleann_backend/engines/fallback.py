"""Tells the user, once, that the CPU's kernels cannot be compiled."""

import logging
import threading

_log = logging.getLogger(__name__)
_unsaid = threading.Semaphore(1)


def warn_of_no_compiler(error: BaseException) -> None:
    if _unsaid.acquire(blocking=False):
        cause = str(error).strip().partition("\n")[0]
        _log.warning(
            "Numba or llvmlite cannot compile here (%s: %s), so the shield does without its "
            "kernels. It gives the same verdicts, more slowly. Reinstall the two, or choose the "
            "onnx engine to silence this.",
            type(error).__name__,
            cause,
        )
