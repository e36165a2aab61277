"""Fill in what a config leaves out, as Triton's ONNX Runtime backend does."""

from contextlib import suppress
from typing import TYPE_CHECKING

from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import CleannError, InputError
from cleann_backend.triton.contract.tensors import FREE, data_type, declare
from cleann_backend.victim.reading.model_folder import ModelFolder
from cleann_backend.victim.spec import VictimSpec

if TYPE_CHECKING:
    from onnx import ValueInfoProto

_DEFAULT_MAX_BATCH_SIZE = 4
"""Triton's, unless the server was given --backend-config=default-max-batch-size."""


def completed(folder: ModelFolder, victim: VictimSpec) -> ModelConfig:
    config = ModelConfig()
    config.CopyFrom(folder.config)
    if config.input and config.output:
        return config
    inputs, outputs = _ports(folder, victim)
    if all(port.shape[:1] == (FREE,) for port in (*inputs, *outputs)):
        config.max_batch_size = config.max_batch_size or _DEFAULT_MAX_BATCH_SIZE
    for side, ports in (config.input, inputs), (config.output, outputs):
        for port in [] if side else ports:
            shape = port.shape[config.max_batch_size > 0 :]
            side.add(**declare(port.model_copy(update={"shape": shape})))
    return config


def _ports(folder: ModelFolder, victim: VictimSpec) -> tuple[list[TensorSpec], list[TensorSpec]]:
    """With their batch axes. A TensorRT plan has those of the source that the shield was fit on."""
    from cleann_backend.victim.graphs import skeleton
    from cleann_backend.victim.reading.files import read_onnx
    from cleann_backend.victim.session import output_shapes

    image = victim.input.model_copy(update={"shape": victim.declared_shape})
    own = [
        spec.model_copy(update={"shape": (FREE, *spec.shape)})
        for spec in (image, victim.output, *victim.others)
    ]
    try:
        model = read_onnx(folder.model_file())
    except InputError:
        return own[:1], own[1:]
    graph, weights = model.graph, {tensor.name for tensor in model.graph.initializer}
    inputs = [_port(value, _dims(value)) for value in graph.input if value.name not in weights]
    rows = inputs[0].shape[0] if inputs and len(inputs[0].shape) == len(own[0].shape) else FREE
    shapes = {spec.name: [rows, *spec.shape[1:]] for spec in own}
    light = skeleton(model)
    light.graph.output.extend(graph.output)
    with suppress(CleannError):  # Triton publishes what ONNX Runtime infers, not what is declared.
        inferred = output_shapes(light.SerializeToString())
        shapes |= {name: shape for name, shape in inferred.items() if shape or name not in shapes}
    tensors = (value for value in graph.output if value.type.HasField("tensor_type"))
    return inputs, [_port(value, shapes.get(value.name) or _dims(value)) for value in tensors]


def _dims(value: "ValueInfoProto") -> list[int]:
    return [max(axis.dim_value, 0) or FREE for axis in value.type.tensor_type.shape.dim]


def _port(value: "ValueInfoProto", shape: list[int]) -> TensorSpec:
    from onnx.helper import tensor_dtype_to_np_dtype

    try:
        dtype = tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type)
        data_type(dtype)
    except (KeyError, ValueError):
        raise InputError(f"The tensor {value.name!r} has a type that Triton lacks.") from None
    return TensorSpec(name=value.name, dtype=dtype.name, shape=tuple(shape))
