"""Fill in what a config leaves out, as Triton's ONNX Runtime backend does."""

from typing import TYPE_CHECKING

from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.errors import InputError
from cleann_backend.triton.contract.tensors import FREE, data_type
from cleann_backend.victim.model_folder import ModelFolder

if TYPE_CHECKING:
    from onnx import GraphProto, ValueInfoProto

_DEFAULT_MAX_BATCH_SIZE = 4
"""Triton's, unless the server was given --backend-config=default-max-batch-size."""


def completed(folder: ModelFolder) -> ModelConfig:
    config = ModelConfig()
    config.CopyFrom(folder.config)
    if config.input and config.output:
        return config
    graph = _read_graph(folder)
    weights = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in weights]
    outputs = [value for value in graph.output if value.type.HasField("tensor_type")]
    if all(_dims(value)[:1] == [FREE] for value in (*inputs, *outputs)):
        config.max_batch_size = config.max_batch_size or _DEFAULT_MAX_BATCH_SIZE
    for side, values in (config.input, inputs), (config.output, outputs):
        for value in [] if side else values:
            side.add(**_declared(value, batched=config.max_batch_size > 0))
    return config


def _read_graph(folder: ModelFolder) -> "GraphProto":
    from cleann_backend.victim.files import check_size, parse

    try:
        file = folder.model_file()
        check_size(file.stat().st_size)
        return parse(file.read_bytes()).graph
    except InputError as error:
        raise InputError(
            f"{folder.path} declares no inputs and outputs, and has no ONNX model to read them "
            "from: write them in its config.pbtxt, or export with --drop-in."
        ) from error


def _dims(value: "ValueInfoProto") -> list[int]:
    return [max(axis.dim_value, 0) or FREE for axis in value.type.tensor_type.shape.dim]


def _declared(value: "ValueInfoProto", batched: bool) -> dict[str, object]:
    from onnx.helper import tensor_dtype_to_np_dtype

    try:
        kind = data_type(tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type))
    except (KeyError, ValueError):
        raise InputError(f"The tensor {value.name!r} has a type that Triton lacks.") from None
    dims = _dims(value)[batched:]
    form = {"dims": dims} if dims else {"dims": [1], "reshape": {"shape": []}}
    return {"name": value.name, "data_type": kind, **form}
