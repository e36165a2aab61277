"""Decide whether two forms of a victim give the same answers."""

import numpy as np
from onnx import ModelProto, TensorProto

from cleann_backend.arrays import Array

_COARSE_TYPES = (TensorProto.FLOAT16, TensorProto.INT8, TensorProto.UINT8)


def agree(found: Array, expected: Array, model: ModelProto) -> bool:
    """Equal but for rounding, which shifts when operators are fused in another way."""
    if expected.dtype.kind != "f":
        return np.array_equal(found, expected)
    coarse = any(tensor.data_type in _COARSE_TYPES for tensor in model.graph.initializer)
    tolerance = (3e-2 if coarse else 1e-3) * float(
        np.abs(expected[np.isfinite(expected)]).max(initial=0)
    )
    return found.shape == expected.shape and np.allclose(found, expected, rtol=0, atol=tolerance)
