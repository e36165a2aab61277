"""Do one task on the model on standard input, within limits. Print the result, or why not.

This is a program of its own that imports nothing of the package, so that it starts quickly.
Arguments: bytes of memory, seconds of processor time, the task's name, then the task's own.
"""

import resource
import sys
from collections.abc import Callable

REFUSED = 3


def run(data: bytes, dtype: str, *shape: str) -> bytes:
    import numpy as np
    import onnxruntime as ort

    options = ort.SessionOptions()
    options.intra_op_num_threads = 1
    options.enable_cpu_mem_arena = False  # It would take more than the model asks for.
    options.add_session_config_entry("session.load_model_format", "ONNX")
    session = ort.InferenceSession(data, options, ["CPUExecutionProvider"], enable_fallback=0)
    session.run(None, {session.get_inputs()[0].name: np.ones(list(map(int, shape)), dtype)})
    return b""


def inline(data: bytes) -> bytes:
    from onnx import ModelProto, inliner

    model = inliner.inline_local_functions(ModelProto.FromString(data), convert_version=True)
    return model.SerializeToString()


def upgrade(data: bytes, opset: str) -> bytes:
    from onnx import ModelProto, version_converter

    model = version_converter.convert_version(ModelProto.FromString(data), int(opset))
    return model.SerializeToString()


TASKS: dict[str, Callable[..., bytes]] = {"run": run, "inline": inline, "upgrade": upgrade}


def lower_limit(kind: int, value: int) -> None:
    soft, hard = resource.getrlimit(kind)
    resource.setrlimit(kind, (value if soft == resource.RLIM_INFINITY else min(value, soft), hard))


def main(memory: str, seconds: str, task: str, *arguments: str) -> None:
    lower_limit(resource.RLIMIT_CORE, 0)
    lower_limit(resource.RLIMIT_DATA, int(memory))
    lower_limit(resource.RLIMIT_CPU, int(seconds))
    try:
        sys.stdout.buffer.write(TASKS[task](sys.stdin.buffer.read(), *arguments))
    except ImportError:
        raise  # No fault of the model's.
    except Exception as error:  # The libraries' errors share no narrower base.
        sys.stdout.buffer.write(f"{type(error).__name__}: {error}".encode(errors="replace"))
        sys.exit(REFUSED)


if __name__ == "__main__":
    main(*sys.argv[1:])
