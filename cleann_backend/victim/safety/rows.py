"""Prove from a graph that no row of a batch can sway another, or name the nodes where one may.

A server batches the requests of strangers, and a graph could copy one's scores into another's.
Trying some images proves nothing, since the copy may wait for a trigger. So the batch axis is
followed from node to node, and every tensor is shown to be one of three things:

- in `Rows`: each of its values belongs to one row, by its place along one axis;
- a size: each of its values is a constant, or a constant times the batch size;
- the same for every batch.

`row_rules.py` says which operators keep this true. Given that, the shapes that ONNX Runtime
reports for two batch sizes settle those for all others. What no rule covers is not proven.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal, get_args

import numpy as np
from onnx import ModelProto, NodeProto, helper

from cleann_backend.errors import CleannError
from cleann_backend.limits import MAX_BATCH
from cleann_backend.victim.graphs import SHAPE_READERS, declared_shape
from cleann_backend.victim.safety.operators import SCALED_BY_THE_BATCH
from cleann_backend.victim.safety.row_rules import FlowError, Rows, Step, UnprovenError, rows_after
from cleann_backend.victim.safety.trace import trace
from cleann_backend.victim.spec import Victim

_REARRANGING = {"Abs", "Concat", "Flatten", "Identity", "Neg", "Transpose"}
_PICKING = {"Expand", "Gather", "Reshape", "Slice", "Split", "Squeeze", "Unsqueeze"}
_ARITHMETIC = {"Add", "Cast", "Mul", "Sub"}
_COMPARING = {"Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual"}
_EXACT_UP_TO = {"int32": 2**31 - 1, "int64": 2**53, "float32": 2**24, "float64": 2**53}

Kind = Literal["flow", "unproven", "scaling"]


@dataclass(frozen=True)
class Crossing:
    """A node at which the rows of a batch may meet."""

    kind: Kind
    """`flow`: it reads across rows. `scaling`: it picks one int8 range for the whole batch.

    `unproven`: no rule covers it.
    """
    op_type: str
    node: str
    output: str

    def __str__(self) -> str:
        what = {
            "flow": "reads across the images of a batch",
            "scaling": "scales a whole batch to int8 by one range",
            "unproven": "cannot be shown to keep the images of a batch apart",
        }
        return f"{self.op_type} that makes {self.output!r} {what[self.kind]}"


def find_crossings(model: ModelProto) -> list[Crossing]:
    """Empty if the rows stay apart in a batch of any size that `model` declares.

    The model must have passed the checks on a victim, and have a whole shape but for its batch
    axis. What only follows from a flow or an unproven node is not listed again.
    Raises `CleannError` if it cannot run a batch of several.
    """
    if declared_shape(model.graph.input[0])[0] == 1:
        return []
    return Proof(model).crossings


def crossings_note(crossings: Sequence[Crossing]) -> str | None:
    if not crossings:
        return None
    gravest = min(crossings, key=lambda each: get_args(Kind).index(each.kind))
    return (
        f"The victim's {gravest}, so one client's images could sway another's answer. "
        "Each request is run alone, and never in a batch with others."
    )


def rows_may_mix(victim: Victim) -> bool:
    """Whether each request must run alone. Before format 4 none was sure: the halves are read."""
    if victim.spec.rows_apart is not None:
        return not victim.spec.rows_apart
    from cleann_backend.victim.reading.files import parse
    from cleann_backend.victim.safety.halves import check_half

    try:
        for half in victim.front, victim.back:
            check_half(half)
            if find_crossings(parse(half)):
                return True
    except CleannError:
        return True
    return False


def _for_one_row(shape: tuple[int, ...], axis: int, batch: int) -> tuple[float, ...]:
    return (*shape[:axis], shape[axis] / batch, *shape[axis + 1 :])


class Proof:
    """Where the `rows` lie in each tensor that has any, and the `crossings` that hide them."""

    def __init__(self, model: ModelProto) -> None:
        seen = trace(model)
        self.crossings: list[Crossing] = []
        self._seen, self._opset = seen, model.opset_import[0].version
        self.rows = {model.graph.input[0].name: Rows(0)}
        self._sizes: set[str] = set()
        self._lost: set[str] = set()
        outputs = {value.name for value in model.graph.output}
        for node in seen.nodes:
            if not self._lost.isdisjoint(node.input) and node.op_type != "If":
                self._lost.update(filter(None, node.output))
                continue
            try:
                self._follow(node)
                if not all(map(self._is_given_by_row, outputs.intersection(node.output))):
                    raise UnprovenError
            except (FlowError, UnprovenError, LookupError) as error:
                self._report("flow" if isinstance(error, FlowError) else "unproven", node)
                self._lost.update(filter(None, node.output))

    def _report(self, kind: Kind, node: NodeProto) -> None:
        self.crossings.append(Crossing(kind, node.op_type, node.name, node.output[0]))

    def _follow(self, node: NodeProto) -> None:
        if node.op_type == "CastLike":  # Of its second input it reads only the type.
            node = helper.make_node("CastLike", node.input[:1], node.output)
        step = Step(node, self._opset, self._seen, self.rows, self._sizes)
        of_rows = any(name in self.rows for name in node.input)
        of_sizes = not self._sizes.isdisjoint(node.input)
        if step.is_random or (node.op_type == "If" and (of_rows or of_sizes)):
            raise UnprovenError
        if node.op_type in SHAPE_READERS:
            self._keep_sizes(node)
        elif of_rows or (of_sizes and step.fills_a_shape):
            self._keep_rows(step)
        elif of_sizes:
            self._check_arithmetic(node)
            self._keep_sizes(node)

    def _keep_rows(self, step: Step) -> None:
        node, seen = step.node, self._seen
        made = [name for name in node.output if name in seen.shapes]
        if node.op_type in SCALED_BY_THE_BATCH:
            self._report("scaling", node)
            made = [name for name in made if name == node.output[0]]
        rows = rows_after(step)
        for name in made:
            shapes = zip(seen.shapes[name], seen.batches, strict=True)
            one, *others = (_for_one_row(shape, rows.axis, batch) for shape, batch in shapes)
            if one[rows.axis] % rows.run or any(other != one for other in others):
                raise UnprovenError
            self.rows[name] = rows

    def _check_arithmetic(self, node: NodeProto) -> None:
        """That `_keep_sizes` can tell from two batch sizes what the result is for all."""
        growing = [name in self._sizes for name in node.input]
        values = [self._seen.values(name) for name in node.input if name]
        if node.op_type in _COMPARING:
            # A multiple of the batch size keeps its sign, and its ratio to another.
            (a, a_later), (b, b_later) = values
            sound = ((a != a_later) == (b != b_later)) | (np.sign(a) != np.sign(b))
        elif node.op_type == "Div":
            results = self._seen.values(node.output[0])
            steady = (values[0][0] == values[0][1]) & (values[1][0] == values[1][1])
            exact = [a == b * c for a, b, c in zip(*values, results, strict=True)]
            sound = steady | np.all(exact, axis=0)
        elif node.op_type in _ARITHMETIC:
            # Rounding must not hide, in small batches, a growth that shows in large ones.
            result, later = self._seen.values(node.output[0])
            sound = (result != later) == reduce(np.logical_or, (a != b for a, b in values))
        elif node.op_type == "ReduceProd":
            sound = values[0][0].dtype.kind == "i" and not any(growing[1:])
        elif node.op_type == "Where":
            sound = not growing[0]
        elif node.op_type in _PICKING:
            sound = not any(growing[1:])
        else:
            sound = node.op_type in _REARRANGING
        if node.domain or not np.all(sound):
            raise UnprovenError

    def _keep_sizes(self, node: NodeProto) -> None:
        few, more = self._seen.batches[0], self._seen.batches[-1]
        for name in filter(self._seen.computed.__contains__, node.output):
            first, last = self._seen.computed[name][0], self._seen.computed[name][-1]
            if first.shape != last.shape:
                raise UnprovenError
            if (growing := first != last).any():
                each = first[growing] / few
                exact = np.abs(each).max() * MAX_BATCH <= _EXACT_UP_TO.get(first.dtype.name, 0)
                if not exact or (each % 1).any() or (each * more != last[growing]).any():
                    raise UnprovenError
                self._sizes.add(name)

    def _is_given_by_row(self, output: str) -> bool:
        """As a server cuts an output: in equal parts, from first value to last."""
        if output not in self.rows:
            return output not in self._sizes
        rows, shape = self.rows[output], self._seen.shapes[output][0]
        return bool(np.prod(shape[: rows.axis + 1]) == self._seen.batches[0] * rows.run)
