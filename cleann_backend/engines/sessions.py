"""Opens a graph in ONNX Runtime on the providers that were asked for, or says why it cannot."""

import os

from cleann_backend.engines.providers import CPU, Providers, by_name, is_on_a_device, is_on_cuda
from cleann_backend.errors import InputError

# Or it keeps a device ID and a database of events in the user's cache. It reads this on import.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime as ort

_ERRORS_ONLY, _FATAL_ONLY = 3, 4

ort.disable_telemetry_events()
# It warns that it has found no CUDA device each time that it opens a graph on one.
ort.set_default_logger_severity(_ERRORS_ONLY)


def open_session(
    model: bytes,
    threads: int | None,
    providers: Providers | None,
    subject: str,
    wholly: bool = False,
    optimised: bool = True,
    rows_apart: bool = False,
) -> ort.InferenceSession:
    """`wholly` refuses a device that would hand single operators back to the CPU.

    `rows_apart` vouches that the model takes any batch, and that no row sways another.
    """
    if rows_apart and is_on_cuda(providers):
        from cleann_backend.engines.padding import in_padded_batches

        if (padded := in_padded_batches(model)) is not model:
            if wholly:  # Shown without the padding, whose sizes are worked out on the host.
                open_session(model, threads, providers, subject, wholly)
            return open_session(padded, threads, providers, subject)
    named, options = by_name(providers), _options(threads)
    check_installed(list(named))
    if not optimised:
        options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    if wholly and is_on_a_device(providers):
        named.pop(CPU, None)
        options.add_session_config_entry("session.disable_cpu_ep_fallback", "1")
        subject += f" wholly on {next(iter(named))!r}"
    try:
        session = ort.InferenceSession(
            model, options, [(name, dict(each)) for name, each in named.items()], enable_fallback=0
        )
    except Exception as error:  # ONNX Runtime's errors share no narrower base.
        raise InputError(f"ONNX Runtime cannot load {subject}: {error}") from error
    # A provider that was compiled in counts as available, and is dropped if it cannot start.
    for name in named:
        if name not in session.get_providers():
            raise InputError(
                f"ONNX Runtime could not start {name!r}, and would have run {subject} on "
                f"{session.get_providers()[0]!r}: install the driver and libraries that it needs, "
                "or take it out of `providers`"
            )
    return session


def check_installed(names: list[str]) -> None:
    """Left to itself, ONNX Runtime falls back to the CPU with no more than a warning."""
    installed = ort.get_available_providers()
    for name in names:
        if name not in installed:
            raise InputError(
                f"ONNX Runtime has no provider {name!r} here; it has {', '.join(installed)}. "
                f"Install a build that has it, such as onnxruntime-gpu, or set `providers` to {CPU}"
            )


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
