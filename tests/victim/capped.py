"""Load each file in a folder under a memory cap, and print what came of it as JSON.

It runs as a process of its own, so that a crash or a runaway fails one test and no more.
"""

import json
import resource
import sys
from pathlib import Path

import numpy as np

from cleann_backend import limits
from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim import check_half, load_victim, split


def fit(path):
    graph = load_victim(path)
    shape = [28 if size == -1 else size for size in graph.input.shape]
    victim = split(graph, np.ones((2, *shape), graph.input.dtype))
    check_half(victim.front)
    check_half(victim.back)


def outcome(action, path):
    print(path.name, file=sys.stderr, flush=True)  # After a crash, the last line names the file.
    try:
        action(path)
    except CleannError as error:
        kind = InputError if isinstance(error, InputError) else type(error)
        return f"{kind.__name__}: {error}"
    return "accepted"


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
    limits.VICTIM_SECONDS = 2
    action = {"whole": fit, "half": lambda path: check_half(path.read_bytes())}[sys.argv[1]]
    files = sorted(Path(sys.argv[2]).glob("*.onnx"))
    print(json.dumps({path.stem: outcome(action, path) for path in files}))
