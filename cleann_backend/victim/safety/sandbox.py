"""Meet an untrusted graph first in a process that may safely run out or crash.

Not only running it is a risk: forty functions that each call the next twice, or forty Gathers
that each double the number of axes, exhaust memory in the tools that rewrite a graph.
"""

import hashlib
import math
import os
import re
import signal
import subprocess
import sys

from onnx import ModelProto

from cleann_backend import limits
from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim.graphs import declared_shape, dtype_name
from cleann_backend.victim.reading.files import parse
from cleann_backend.victim.safety import sandbox_child

_COPIES_OF_WEIGHTS = 10
_BYTES_PER_INPUT_VALUE = 512
_MOST_FOR_ACTIVATIONS = 4 * 2**30
_BYTES_PER_SECOND = 4 * 2**20
_PATIENCE = 30
"""Wall-clock time for each second of processor time: a busy machine must not refuse a victim."""
_OUT_OF_MEMORY = re.compile("bad_alloc|MemoryError|Failed to allocate|[Oo]verflow|would require")

_passed: set[bytes] = set()
"""The digests of models that have stood a trial. One fit meets its encoder three times."""


def smallest_batch(model: ModelProto) -> tuple[int, ...]:
    """The shape of the least input that the model takes. Only its batch axis may be free."""
    rows, *rest = declared_shape(model.graph.input[0])
    shape = (max(rows, 1), *rest)
    if math.prod(shape) > limits.MAX_VICTIM_INPUT:
        raise InputError(
            f"the victim's input of {list(shape)} has more than {limits.MAX_VICTIM_INPUT:,} values"
        )
    return shape


def run_trial(model: ModelProto) -> None:
    """Refuse a model that cannot run its smallest batch in the memory and time allowed."""
    shape = smallest_batch(model)
    dtype = dtype_name(model.graph.input[0].type.tensor_type.elem_type)
    if (digest := hashlib.sha256(model.SerializeToString()).digest()) not in _passed:
        _attempt(f"run a batch of {list(shape)}", model, ["run", dtype, *shape], math.prod(shape))
        _passed.add(digest)


def inlined(model: ModelProto) -> ModelProto:
    return parse(_attempt("have its functions written out", model, ["inline"]))


def upgraded(model: ModelProto, opset: int) -> ModelProto:
    return parse(_attempt(f"be brought to opset {opset}", model, ["upgrade", opset]))


def _attempt(aim: str, model: ModelProto, task: list[object], input_values: int = 0) -> bytes:
    data = model.SerializeToString()
    activations = min(input_values * _BYTES_PER_INPUT_VALUE, _MOST_FOR_ACTIVATIONS)
    memory = limits.VICTIM_MEMORY + _COPIES_OF_WEIGHTS * len(data) + activations
    seconds = limits.VICTIM_SECONDS + (len(data) + 4 * input_values) // _BYTES_PER_SECOND
    child = _run_child([memory, seconds, *task], data, seconds * _PATIENCE)
    if child.returncode == 0:
        return child.stdout
    refused = child.returncode == sandbox_child.REFUSED
    said = (child.stdout if refused else child.stderr).decode(errors="replace")
    cause = " ".join(said.split())[-600:]
    if child.returncode == -signal.SIGXCPU:
        cause = f"it needs more than {seconds} s of processor time"
    elif _OUT_OF_MEMORY.search(said):
        cause = f"it asks for huge tensors or graphs, over {memory // 2**20:,} MiB"
    elif child.returncode < 0:
        cause = f"it crashed the process that tried ({signal.strsignal(-child.returncode)})"
    elif not refused:
        raise CleannError(f"the process that checks the victim could not start: {cause}")
    raise InputError(f"the victim cannot {aim}: {cause}")


def _run_child(
    arguments: list[object], data: bytes, patience: int
) -> subprocess.CompletedProcess[bytes]:
    # -P keeps the modules beside the child from hiding those of the same name that it needs.
    command = [sys.executable, "-P", sandbox_child.__file__, *map(str, arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.run(
            command, input=data, capture_output=True, timeout=patience, env=environment
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise CleannError(f"the process that checks the victim did not finish: {error}") from error
