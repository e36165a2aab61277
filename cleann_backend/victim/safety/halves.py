"""Check a stored half of a victim, which is as untrusted as the file that it came from."""

import math

from onnx import ModelProto, NodeProto, TensorProto, TypeProto, defs, helper, shape_inference

from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import declared_shape, small_weights, with_input_shape
from cleann_backend.victim.reading.files import parse, refuse_side_files
from cleann_backend.victim.safety.operators import EXTRAS
from cleann_backend.victim.safety.rules import check_fixed_work, check_operators, sizing_inputs
from cleann_backend.victim.safety.sandbox import run_trial, smallest_batch
from cleann_backend.victim.safety.validity import INPUT_TYPES, check_valid, malformed_as_input_error

_MOST_AXES = 8
_FEW_VALUES = 2**25
_LITTLE_WORK = 2**35
_ONE_PASS = frozenset(
    """
    Abs Add BatchNormalization Cast Clip Concat Div Elu Erf Flatten Gather Gelu
    GlobalAveragePool GlobalMaxPool HardSigmoid HardSwish Identity LayerNormalization LeakyRelu
    LogSoftmax LpNormalization Mul PRelu Pad ReduceMax ReduceMean Relu Reshape Sigmoid Sign Softmax
    Sqrt Squeeze Sub Tanh Transpose Unsqueeze
    """.split()  # noqa: SIM905
)
"""Common operators whose work is in proportion to the size of their tensors."""
_SUMS = frozenset({"AveragePool", "Conv", "Gemm", "MatMul", "MaxPool"})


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


def is_plainly_cheap(model: ModelProto) -> bool:
    """False means "not shown", no more. The model's input must have a whole shape.

    Shapes are inferred a node at a time, as inference itself can be led to build huge ones.
    """
    graph, known = model.graph, small_weights(model)
    types = {t.name: helper.make_tensor_type_proto(t.data_type, t.dims) for t in graph.initializer}
    types[graph.input[0].name] = graph.input[0].type
    values = work = 0
    for node in graph.node:
        common = node.op_type in _ONE_PASS | _SUMS and not node.domain
        if not (common and defs.has(node.op_type, model.opset_import[0].version)):
            return False
        if any(name not in known for name in sizing_inputs(node)):
            return False
        read = _whole_shapes([name for name in node.input if name], types)
        if read is None:
            return False
        types |= _infer(model, node, types, known)
        written = _whole_shapes([name for name in node.output if name], types)
        if written is None:
            return False
        made = sum(map(math.prod, written))
        values += made
        work += made * _terms(node, read) + sum(map(math.prod, read))
    return values <= _FEW_VALUES and work <= _LITTLE_WORK


def _infer(
    model: ModelProto, node: NodeProto, types: dict[str, TypeProto], known: dict[str, TensorProto]
) -> dict[str, TypeProto]:
    schema = defs.get_schema(node.op_type, model.opset_import[0].version)
    names = [name for name in node.input if name]
    given = {name: known[name] for name in names if name in known}
    return shape_inference.infer_node_outputs(schema, node, {n: types[n] for n in names}, given)


def _whole_shapes(names: list[str], types: dict[str, TypeProto]) -> list[list[int]] | None:
    shapes = []
    for name in names:
        tensor = types.get(name, TypeProto()).tensor_type
        shape = [dim.dim_value for dim in tensor.shape.dim]
        whole = tensor.HasField("shape") and min(shape, default=1) > 0 and len(shape) <= _MOST_AXES
        if not whole or tensor.elem_type == TensorProto.STRING:
            return None
        shapes.append(shape)
    return shapes


def _terms(node: NodeProto, read: list[list[int]]) -> int:
    """A bound on the terms that go into each value that the node makes."""
    match node.op_type:
        case "Conv":
            return math.prod(read[1][1:])
        case "Gemm" | "MatMul":
            return max(read[0][-2:])
        case "AveragePool" | "MaxPool":
            return math.prod(next(a.ints for a in node.attribute if a.name == "kernel_shape"))
    return 1
