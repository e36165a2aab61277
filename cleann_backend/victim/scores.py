"""What a victim's scores mean: their scale, and the names of their classes."""

from collections.abc import Mapping

import numpy as np
from onnx import ModelProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.victim.graphs import needed_nodes
from cleann_backend.victim.operators import LINEAR
from cleann_backend.victim.spec import Activation, classes_of

_SIGMOIDS = {"HardSigmoid", "QLinearSigmoid", "Sigmoid"}
_SOFTMAXES = {"QLinearSoftmax", "Softmax"}
_SQUASHING = _SIGMOIDS | _SOFTMAXES | {"Clip", "Exp", "Tanh"}


def activation_of(
    model: ModelProto, scores: Array, stated: Activation | None
) -> tuple[Activation, str | None]:
    """What the scores have been through, and a note unless they are the usual kind."""
    rows = scores.reshape(len(scores), -1)
    activation = stated or _guess(_last_operators(model), rows)
    if rows.shape[1] > 1:
        note = (
            "The victim scores each class on its own. The shield guards the highest: "
            "a trigger that only adds a lesser label is caught only if it looks odd."
        )
        return activation, note if activation == "sigmoid" else None
    kind, middle = ("logit", 0) if activation == "none" else ("probability", 0.5)
    note = f"The victim's one score is read as a {kind}: class 1 above {middle}, or else class 0."
    return "none" if activation == "none" else "sigmoid", note


def class_names(
    labels: Mapping[str, tuple[str, ...]], output: TensorSpec
) -> tuple[tuple[str, ...], str | None]:
    """The output's own, or else another's that are as many. Failing that, none and a note."""
    classes = classes_of(output)
    for names in (labels.get(output.name, ()), *labels.values()):
        if len(names) == classes:
            return names, None
    if output.name not in labels:
        return (), None
    count = len(labels[output.name])
    return (), f"Classes are shown by number: the victim has {classes:,}, and names for {count:,}."


def _guess(last: set[str], rows: Array) -> Activation:
    if rows.min() < 0 or rows.max() > 1.01:
        return "none"
    if rows.shape[1] == 1:
        return "sigmoid" if last & _SQUASHING else "none"
    if last & _SIGMOIDS and not last & _SOFTMAXES:
        return "sigmoid"
    return "softmax" if np.allclose(rows.sum(axis=1, dtype=np.float64), 1, atol=1e-2) else "none"


def _last_operators(model: ModelProto) -> set[str]:
    """Those that no linear layer follows."""
    plain = [node for node in model.graph.node if node.op_type not in LINEAR]
    return {node.op_type for node in needed_nodes(plain, [model.graph.output[0].name])}
