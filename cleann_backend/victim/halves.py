"""Check a stored half of a victim, which is as untrusted as the file that it came from."""

from onnx import ModelProto

from cleann_backend.errors import InputError
from cleann_backend.victim.estimate import is_plainly_cheap
from cleann_backend.victim.files import parse, refuse_side_files
from cleann_backend.victim.graphs import declared_shape, with_input_shape
from cleann_backend.victim.operators import EXTRAS
from cleann_backend.victim.rules import check_fixed_work, check_operators
from cleann_backend.victim.sandbox import run_trial, smallest_batch
from cleann_backend.victim.validity import INPUT_TYPES, check_valid, malformed_as_input_error


def check_half(data: bytes) -> None:
    """Raise `InputError` unless the half is safe to run.

    A plain network is passed on its shapes alone, in milliseconds. Any other gets a trial run.
    """
    with malformed_as_input_error():
        model = parse(data)
        refuse_side_files(model)
        _check_form(model)
        check_operators(model)
        check_valid(model)
        check_fixed_work(model)
        if not is_plainly_cheap(with_input_shape(model, smallest_batch(model))):
            run_trial(model)


def _check_form(model: ModelProto) -> None:
    graph = model.graph
    if model.functions or len(graph.input) != 1 or not graph.output:
        raise InputError("half of a victim must have one input, an output and no functions")
    domains = [opset.domain for opset in model.opset_import]
    if domains[:1] != [""] or len(domains) != len(EXTRAS.keys() & domains):
        raise InputError(
            "half of a victim must import the standard opset first, and no strange one"
        )
    shape = declared_shape(graph.input[0])
    if (
        len(shape) < 2
        or -1 in shape[1:]
        or graph.input[0].type.tensor_type.elem_type not in INPUT_TYPES
    ):
        raise InputError("half of a victim must declare the type and whole shape of its input")
