"""Pick out a victim's class scores from its outputs, and read their scale and class names."""

from collections.abc import Callable, Mapping, Sequence
from math import prod

import numpy as np
from onnx import ModelProto

from cleann_backend.arrays import Array, Arrays, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.victim.cutting.batching import filled
from cleann_backend.victim.cutting.embeddings import sign_of_embedding
from cleann_backend.victim.cutting.levels import INTEGER_SCORES, levels_of
from cleann_backend.victim.graphs import (
    SHAPE_READERS,
    carriers,
    declared_shape,
    last_nodes,
    needed_nodes,
    reads,
    rename,
    unused_name,
    with_outputs,
)
from cleann_backend.victim.safety.operators import LINEAR
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Activation, Levels, VictimSpec, classes_of
from cleann_backend.victim.writer import Writer

_MOST_COMPARED = 16
"""Each pair of outputs takes a walk through the graph."""
_DECIDING = {"ArgMax", "ArgMin", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "TopK"}
_SIGMOIDS = {"HardSigmoid", "QLinearSigmoid", "Sigmoid"}
_SOFTMAXES = {"QLinearSoftmax", "Softmax"}
_SQUASHING = _SIGMOIDS | _SOFTMAXES | {"Clip", "Exp", "Tanh"}


class SeveralScoresError(InputError):
    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def scores_first(
    model: ModelProto, trial: Array, name: str | None, labelled: Sequence[str]
) -> tuple[ModelProto, str | None]:
    """The model with its class scores as the first output, and a note if they took some finding.

    `labelled` are the outputs that came with class names.
    """
    rows = declared_shape(model.graph.input[0])[0]
    results = _results(model, filled(trial, rows))
    note = None
    if not _numeric(model, results) and (ranked := _ranked(model)):
        note = f"The victim gives only a label, so the shield gives its scores, {ranked[-1]!r}."
        model = with_outputs(model, [ranked[-1], *results])
        results = _results(model, filled(trial, rows))
    name = _choose(model, results, rows, name, labelled)
    if results[name].shape[:1] != (rows,):
        note = f"The victim's {name!r} has no batch axis for one image. The shield's has one."
        model = _with_batch_axis(model, name, results[name].shape)
    return with_outputs(model, dict.fromkeys([name, *results])), note


def _results(model: ModelProto, batch: Array) -> Arrays:
    names = [value.name for value in model.graph.output]
    return dict(zip(names, Session(model.SerializeToString(), threads=1)(batch), strict=True))


def _ranked(model: ModelProto) -> list[str]:
    return [node.input[0] for node in model.graph.node if node.op_type in ("ArgMax", "TopK")]


def _with_batch_axis(model: ModelProto, name: str, shape: tuple[int, ...]) -> ModelProto:
    bare = unused_name(model, f"{name}/") + "bare"
    rename(model, name, bare)
    writer = Writer.beside(model, "batched/")
    writer.reshaped(bare, 1, *shape, into=name)
    model.graph.node.extend(writer.nodes)
    return model


def _choose(
    model: ModelProto, results: Arrays, rows: int, name: str | None, labelled: Sequence[str]
) -> str:
    """The named output, or else the scores that are left when each sign has had its say."""
    numeric = _numeric(model, results)
    widths = {key: value.size // rows for key, value in numeric.items() if _is_row(value, rows)}
    signs: list[Callable[[str], bool]] = [
        lambda key: results[key].shape[:1] == (rows,),
        lambda key: not any(_sums_up(model, key, other, widths) for other in left),
        lambda key: not any(_leads_to(model, key, other) for other in left if other != key),
        lambda key: key in labelled or not _is_embedding(model, key, results[key], rows),
        lambda key: widths[key] > 1,
        lambda key: key in labelled,
    ]
    left = list(widths)
    for sign in signs if len(left) <= _MOST_COMPARED else signs[-1:]:
        left = list(filter(sign, left)) or left
    if name in widths or (name is None and len(left) == 1):
        return name or left[0]
    listed = ", ".join(f"{key!r} is {_describe(value)}" for key, value in results.items())
    if not widths:
        problem = (
            "no output of the victim is float class scores, [N, classes], or 8-bit ones: "
            "an embedding model or a detector cannot be shielded"
        )
    elif name is None:
        problem = "several outputs of the victim could be its class scores: set victim.output"
        raise SeveralScoresError(f"{problem}; for a batch of {rows}, {listed}", left)
    else:
        problem = f"victim.output is {name!r}, which is not an output of class scores"
    raise InputError(f"{problem}; for a batch of {rows}, {listed}")


def _is_embedding(model: ModelProto, name: str, value: Array, count: int) -> bool:
    rows, last = value.reshape(count, -1), {node.op_type for node in last_nodes(model, name)}
    raw = _guess(last, rows, rounded=False) == "none"
    return raw and sign_of_embedding(model, name, rows) is not None


def _sums_up(model: ModelProto, name: str, other: str, widths: dict[str, int]) -> bool:
    """As a confidence or the top five do."""
    plain = (node for node in model.graph.node if node.op_type not in LINEAR)
    return widths[name] < widths[other] and name in carriers(plain, other)


def _leads_to(model: ModelProto, name: str, other: str) -> bool:
    """As logits do to probabilities, and an embedding to the classifier that follows it."""
    early, late = (
        {node.output[0] for node in needed_nodes(model.graph.node, [key]) if node.op_type in LINEAR}
        for key in (name, other)
    )
    return early < late or other in carriers(model.graph.node, name)


def _numeric(model: ModelProto, results: Arrays) -> Arrays:
    """Floats, and those 8-bit integers that are neither labels nor copies of the floats."""
    tensors = {key: value for key, value in results.items() if isinstance(value, np.ndarray)}
    floats = [key for key, value in tensors.items() if value.dtype.kind == "f"]
    derived = set(floats)
    for node in model.graph.node:
        follows = node.op_type not in LINEAR | SHAPE_READERS and derived.intersection(reads(node))
        if follows or node.op_type in _DECIDING:
            derived.update(node.output)
    return {
        key: value
        for key, value in tensors.items()
        if key in floats or (value.dtype.name in INTEGER_SCORES and key not in derived)
    }


def _is_row(value: Array, rows: int) -> bool:
    """Axes of length one do no harm: a convolutional head gives [N, classes, 1, 1]."""
    if value.size == 0:
        return False
    if value.shape[:1] != (rows,):
        return rows == 1 and value.ndim <= 1  # A bare `squeeze()` takes the batch axis too.
    return sum(size > 1 for size in value.shape[1:]) <= 1


def _describe(value: Array) -> str:
    return f"{value.dtype} {list(value.shape)}" if isinstance(value, np.ndarray) else "no tensor"


def scale_of(
    model: ModelProto, scores: Array, stated: Activation | None
) -> tuple[Activation, Levels | None]:
    """What the scores have been through, and what they stand for if they are integers."""
    rows = scores.reshape(len(scores), -1)
    last = {node.op_type for node in last_nodes(model, model.graph.output[0].name)}
    squashed = stated != "none" if stated else bool(last & (_SIGMOIDS | _SOFTMAXES))
    levels = levels_of(model, rows.dtype.name, squashed)
    activation = stated or _guess(last, levels.values(rows) if levels else rows, bool(levels))
    return "sigmoid" if rows.shape[1] == 1 and activation != "none" else activation, levels


def scores_note(spec: VictimSpec) -> str | None:
    """Unless they are the usual kind."""
    if spec.gives_tags:
        return (
            "The victim scores each class on its own. The shield guards the highest: "
            "a trigger that only adds a lesser label is caught only if it looks odd."
        )
    if prod(spec.output.shape) > 1:
        return None
    kind, middle = ("probability", 0.5) if spec.sigmoids else ("logit", 0)
    return f"The victim's one score is read as a {kind}: class 1 above {middle}, or else class 0."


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


def _guess(last: set[str], rows: Array, rounded: bool) -> Activation:
    if rows.min() < 0 or rows.max() > 1.01:
        return "none"
    if rows.shape[1] == 1:
        return "sigmoid" if last & _SQUASHING else "none"
    if last & _SIGMOIDS and not last & _SOFTMAXES:
        return "sigmoid"
    if rounded and last & _SOFTMAXES:
        return "softmax"  # Many small probabilities are each rounded to nothing.
    return "softmax" if np.allclose(rows.sum(axis=1, dtype=np.float64), 1, atol=1e-2) else "none"
