"""Tensors as a Triton config declares them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from tritonclient.grpc.model_config_pb2 import DataType, ModelConfig, ModelInput, ModelOutput
from tritonclient.utils import np_to_triton_dtype

from cleann_backend.arrays import TensorSpec

Declared: TypeAlias = ModelInput | ModelOutput
FREE = -1


def data_type(dtype: str | np.dtype[Any]) -> int:
    return DataType.Value(f"TYPE_{np_to_triton_dtype(np.dtype(dtype))}".replace("BYTES", "STRING"))


def declare(spec: TensorSpec, rows: Sequence[int] = ()) -> dict[str, Any]:
    """The fields of an input or output. A model that does not batch declares its `rows` too."""
    # Triton takes an empty axis only as a free one, and no axis only by a reshape.
    dims = [*rows, *(size or FREE for size in spec.shape)]
    form = {"dims": dims} if dims else {"dims": [1], "reshape": {"shape": []}}
    return {"name": spec.name, "data_type": data_type(spec.dtype), **form}


def inner_shape(config: ModelConfig, tensor: Declared) -> tuple[int, ...]:
    """The whole shape that the model behind `config` works with, after any reshape."""
    dims = tensor.reshape.shape if tensor.HasField("reshape") else tensor.dims
    return (FREE, *dims) if config.max_batch_size else tuple(dims)
