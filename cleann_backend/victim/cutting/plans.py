"""Where to take a victim's features, best first. The last place suits any graph."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from math import prod, sqrt

from onnx import ModelProto, NodeProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim.cutting.cuts import (
    CutPoint,
    cut_points,
    data_path,
    measured,
    values_by_batch_size,
)
from cleann_backend.victim.graphs import carriers, reads
from cleann_backend.victim.safety.operators import LINEAR
from cleann_backend.victim.safety.validity import malformed_as_input_error

_MOST_LISTED = 20


@dataclass(frozen=True)
class Plan:
    point: CutPoint
    tapped: bool = False
    """The front half is the whole victim, and only looks at the point on its way."""
    pooled: bool = False
    note: str | None = None


def plans(
    model: ModelProto, output: TensorSpec, sample: Array, name: str | None, widest: int
) -> Iterator[Plan]:
    """`name` is the user's choice, and then the only one. Wider features are pooled."""
    if name not in (None, output.name):
        yield _named(model, sample, str(name))
        return
    if name is None:
        with suppress(CleannError), malformed_as_input_error():
            yield from _inner_plans(model, sample, widest)
    note = (
        "The victim is run whole, and its output stands in for its features. "
        "The shield then rests on the image scores and the witness."
    )
    point = CutPoint(output.name, "", output.shape, output.dtype)
    yield Plan(point, tapped=True, pooled=prod(output.shape) > widest, note=note)


def _inner_plans(model: ModelProto, sample: Array, widest: int) -> Iterator[Plan]:
    points = cut_points(model, sample)
    cut = _before_classifier(model, points)
    if cut and prod(cut.shape) <= widest:
        yield Plan(cut)
    elif cut:
        # A map that was flattened for the classifier is better pooled while it still has sides.
        alike = [p for p in points[: points.index(cut) + 1] if prod(p.shape) == prod(cut.shape)]
        yield _tap(next((p for p in reversed(alike) if len(p.shape) > 1), cut), widest)
    if name := main_features(model, sample):
        why = "The victim cannot be cut in two before its classifier, so it is run whole. "
        for point in measured(model, {name: ""}, sample):
            yield _tap(point, widest, why)


def _tap(point: CutPoint, widest: int, why: str = "") -> Plan:
    note = f"{why}Its features are read from its main branch, at {point.name!r}."
    if prod(point.shape) <= widest:
        return Plan(point, tapped=True, note=note)
    note = f"{why}The victim's {prod(point.shape):,} features at {point.name!r} are pooled."
    return Plan(point, tapped=True, pooled=True, note=note)


def _before_classifier(model: ModelProto, points: list[CutPoint]) -> CutPoint | None:
    """The last point before the final linear layer, unless others lie between."""
    path = data_path(model)
    linear = [step for step, node in enumerate(path) if node.op_type in LINEAR]
    *_, previous, last = 0, 0, *linear
    between = {name for node in path[previous:last] for name in node.output}
    return next((point for point in reversed(points) if point.name in between), None)


def _named(model: ModelProto, sample: Array, name: str) -> Plan:
    points = cut_points(model, sample)
    for point in points:
        if point.name == name:
            return Plan(point)
    carrying = carriers(data_path(model), model.graph.input[0].name)
    if name in carrying and not _before_classifier(model, points):
        for point in measured(model, {name: ""}, sample):
            note = f"The victim is run whole, and its features are read at {name!r}."
            return Plan(point, tapped=True, note=note)
    lines = [f"  {p.name}  ({p.op_type}, {list(p.shape)})" for p in points[-_MOST_LISTED:]]
    if len(points) > _MOST_LISTED:
        lines.insert(0, f"  ({len(points) - _MOST_LISTED} earlier tensors)")
    remedy = "leave victim.split_at out"
    if points:
        remedy += ", or set it to one of these tensors:"
    raise InputError("\n".join([f"the victim cannot be split at {name!r}; {remedy}", *lines]))


def main_features(model: ModelProto, sample: Array) -> str | None:
    """The input of the last linear layer on the path that does the most work, if there is one."""
    path = data_path(model)
    sizes = _sizes(model, [node for node in path if node.op_type in LINEAR], sample)
    heaviest: dict[str, tuple[float, str | None]] = {model.graph.input[0].name: (0, None)}
    for node in path:
        source = max((n for n in reads(node) if n in heaviest), key=lambda n: heaviest[n][0])
        work, features = heaviest[source]
        if node.op_type in LINEAR:
            work, features = work + _work(node, sizes), source
        heaviest |= dict.fromkeys(node.output, (work, features))
    return heaviest[model.graph.output[0].name][1]


def _sizes(model: ModelProto, nodes: list[NodeProto], sample: Array) -> dict[str, int]:
    names = list(dict.fromkeys(name for node in nodes for name in _tensors(node)))
    runs = values_by_batch_size(model, "Size", names, sample) if names else {1: []}
    return dict(zip(names, map(int, runs[min(runs)]), strict=True))


def _tensors(node: NodeProto) -> list[str]:
    return [name for name in (*node.input, *node.output) if name]


def _work(node: NodeProto, sizes: dict[str, int]) -> float:
    """Exact for a product of [a, b] and [b, c] into [a, c], and near enough for a convolution."""
    return sqrt(prod(sorted(sizes[name] for name in _tensors(node))[-3:]))
