"""Hold a graph to the ONNX standard, and say so in one message when it falls short."""

from collections.abc import Iterator
from contextlib import contextmanager

from onnx import ModelProto, TensorProto, checker

from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim.graphs import all_nodes, skeleton
from cleann_backend.victim.safety.operators import is_extra

INPUT_TYPES = (
    TensorProto.FLOAT,
    TensorProto.FLOAT16,
    TensorProto.DOUBLE,
    TensorProto.UINT8,
    TensorProto.INT8,
)
_UNCHECKED = "unchecked"


@contextmanager
def malformed_as_input_error() -> Iterator[None]:
    """ONNX's C++ meets a damaged graph with errors of a dozen unrelated types."""
    try:
        yield
    except CleannError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:600] or type(error).__name__
        raise InputError(f"the victim is not a valid ONNX model: {reason}") from error


def check_valid(model: ModelProto) -> None:
    """Sorted nodes, each tensor made once, and weights as large as they claim to be."""
    graph = model.graph
    # The skeleton also spares outputs the declared shape that many good models lack.
    light = skeleton(model)
    # ONNX Runtime puts a few operators of its own in the standard domain, and checks them itself.
    light.opset_import.add(domain=_UNCHECKED, version=1)
    for node in all_nodes(light):
        if not node.domain and is_extra(node):
            node.domain = _UNCHECKED
    checker.check_model(light)
    for tensor in graph.initializer:
        checker.check_tensor(tensor)
    made = {name for node in graph.node for name in node.output}
    made.update(value.name for value in (*graph.input, *graph.initializer))
    for output in graph.output:
        if output.name not in made:
            raise InputError(f"nothing in the victim computes its output {output.name!r}")
