"""What the integer scores of a fully quantised victim stand for."""

import numpy as np
from onnx import ModelProto, NodeProto, numpy_helper

from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import small_weights
from cleann_backend.victim.spec import Levels

INTEGER_SCORES = ("uint8", "int8")
_MOVING = {"Flatten", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze"}
_STEP_AT = {
    "QuantizeLinear": 1,
    "QLinearAveragePool": 3,
    "QLinearGlobalAveragePool": 3,
    "QLinearSigmoid": 3,
    "QLinearSoftmax": 3,
    "QLinearAdd": 6,
    "QLinearConv": 6,
    "QLinearMatMul": 6,
    "QLinearMul": 6,
    "QGemm": 7,
}
"""Which input of each operator is the step of its result. The zero point is the next."""


def levels_of(model: ModelProto, dtype: str, probabilities: bool) -> Levels | None:
    """Of the first output. None if that is made of floats."""
    if dtype not in INTEGER_SCORES:
        return None
    if stated := _stated(model):
        return stated
    # The graph scales and casts them itself.
    if probabilities:
        return Levels(step=1 / 255, zero=int(np.iinfo(dtype).min))
    return Levels(step=1, zero=0)


def _stated(model: ModelProto) -> Levels | None:
    node, stored = _last_to_compute(model), small_weights(model)
    if node is None or (at := _STEP_AT.get(node.op_type)) is None:
        return None
    names = filter(None, node.input[at : at + 2])
    if not (values := [numpy_helper.to_array(stored[name]) for name in names if name in stored]):
        return None
    step, zero, *_ = *(np.unique(each) for each in values), np.zeros(1)
    if step.size > 1 or zero.size > 1 or not 0 < step.item() < np.inf:
        raise InputError(
            f"the victim's scores {model.graph.output[0].name!r} are not quantised by one positive "
            "step, so the highest need not be its answer: export it with float scores"
        )
    return Levels(step=step.item(), zero=int(zero.item()))


def _last_to_compute(model: ModelProto) -> NodeProto | None:
    name = model.graph.output[0].name
    for node in reversed(model.graph.node):
        if name in node.output:
            if node.op_type not in _MOVING:
                return node
            name = node.input[0]
    return None
