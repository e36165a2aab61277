"""Finds branches of a graph that sleep through clean images, and can take over the answer.

Wherever two streams join, an honest network has a use for both. A graft has none until its trigger
comes. So each suspect stream is held at its usual value, and counts only if no output then moves.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from onnx import ModelProto, NodeProto, helper

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.victim.graphs import SHAPE_READERS, assemble, exposing, needed_nodes, reads
from cleann_backend.victim.safety.operators import LINEAR
from cleann_backend.victim.safety.trace import trace
from cleann_backend.victim.session import Session
from cleann_backend.victim.writer import Writer

NARROW = 16
"""A decision takes few values an image. A layer of an honest network takes more."""
IDLE, IDLE_IMAGES = 0.01, 0.97
"""An idle stream moves the outputs by this share of their spread, in this share of images."""
TAKEN_OVER = 0.5
SKIPPED_LAYERS = 2
SOFT = 0.02
PUSHES = (1, -1, 30, -30, 1000, -1000)
_PICKERS = LINEAR | {"AveragePool", "Gather", "GatherND", "MaxPool", "Slice", "Split"}
_DECIDERS = {"Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Sign", "Where"}


@dataclass(frozen=True)
class Graft:
    kind: Literal["switch", "side_network"]
    nodes: list[NodeProto]
    """The last is the one at which it joins the network."""
    forced: Array | None
    """The answers that the images get when it is forced on, if a way to do that was found."""


@dataclass(frozen=True)
class _Branch:
    """What feeds `end`, one input of `join`, and none of its other inputs."""

    join: NodeProto
    end: str
    nodes: list[NodeProto]
    skipped: list[NodeProto]
    """What feeds the other inputs alone."""

    @property
    def tensors(self) -> list[str]:
        names = (name for node in self.nodes for name in (*node.input, *node.output))
        return list(dict.fromkeys([*names, self.end]))


def find_grafts(model: ModelProto, images: Array) -> list[Graft]:
    """`model` has passed the checks on a victim, and declares a whole shape, batch included."""
    reader, grafts, named = _Reader(model, images), [], set[str]()
    for branch in reader.branches():
        if named.isdisjoint(branch.tensors) and (graft := reader.graft(branch)):
            grafts.append(graft)
            named.update(name for node in branch.nodes for name in node.output)
    return grafts


class _Reader:
    def __init__(self, model: ModelProto, images: Array) -> None:
        self._seen = trace(model)
        self._model, self._images = self._seen.model, images
        graph = self._model.graph
        self._outputs = [value.name for value in model.graph.output]
        self._source, self._nodes = graph.input[0].name, needed_nodes(graph.node, self._outputs)
        self._carrying = self._reached([self._source])
        self._outputs = [name for name in self._outputs if name in self._carrying]
        self._narrow = {name for name in self._carrying if self._size(name) <= NARROW}
        self._wide_fed = self._reached([self._source], blocked=self._narrow)

    def branches(self) -> Iterator[_Branch]:
        for join in self._nodes:
            streams = [name for name in dict.fromkeys(join.input) if name in self._carrying]
            if len(streams) < 2:
                continue
            feeding = {name: self._feeding([name]) for name in streams}
            for end, own in feeding.items():
                rest = {k: v for name in streams if name != end for k, v in feeding[name].items()}
                nodes = [node for made, node in own.items() if made not in rest]
                skipped = [node for made, node in rest.items() if made not in own]
                if nodes:
                    yield _Branch(join, end, nodes, skipped)

    def graft(self, branch: _Branch) -> Graft | None:
        decisions, aside = self._decisions(branch), self._runs_aside(branch)
        if not (decisions or aside) or not self._holds_a_pattern(branch):
            return None
        if not self._is_idle(branch.end):
            return None
        forced = next((found for name in decisions for found in self._takeovers(name)), None)
        if forced is None and not aside:
            return None
        nodes = [*branch.nodes, branch.join]
        switches = any(node.op_type in _DECIDERS for node in nodes)
        return Graft("side_network" if aside and not switches else "switch", nodes, forced)

    def _decisions(self, branch: _Branch) -> list[str]:
        """The tensors by which it could be switched: its truth values, and then its narrow ones."""
        tensors = [name for name in branch.tensors if name in self._carrying]
        made_by = {name: node.op_type for node in branch.nodes for name in node.output}
        truths = [name for name in tensors if made_by.get(name) in _DECIDERS - {"Sign", "Where"}]
        narrow = [] if branch.end in self._wide_fed else [n for n in tensors if n in self._narrow]
        return [name for name in dict.fromkeys(truths + narrow) if not self._only_weighs(name)]

    def _runs_aside(self, branch: _Branch) -> bool:
        """Whether it is the smaller way round most of the network, to the last layer or beyond."""
        after = self._reached(branch.join.output)
        later = [node for node in self._nodes if not after.isdisjoint(node.input)]
        return (
            _layers(later) <= 1
            and _layers(branch.skipped) >= max(SKIPPED_LAYERS, _layers(self._nodes) / 4)
            and self._values(branch.nodes) < self._values(branch.skipped)
        )

    def _holds_a_pattern(self, branch: _Branch) -> bool:
        """A guard against NaN or a zero norm sleeps too, but stores nothing and picks no pixels."""
        stored = (
            self._seen.values(name)[0]
            for node in (*branch.nodes, branch.join)
            for name in node.input
            if name in self._seen.weights or name in self._seen.computed
        )
        picks = any(node.op_type in _PICKERS for node in branch.nodes)
        return picks or any(v.dtype.kind == "f" and v.size > 4 and np.ptp(v) for v in stored)

    def _only_weighs(self, name: str) -> bool:
        """Whether it acts through soft gates alone, as squeeze-and-excite and attention do."""
        return self._reached([name], blocked=self._soft_gates).isdisjoint(self._outputs)

    @cached_property
    def _soft_gates(self) -> set[str]:
        factors = [
            name
            for node in self._nodes
            if node.op_type in ("Mul", "MatMul") and self._carrying.issuperset(node.input)
            for name, other in (node.input, node.input[::-1])
            if name != self._source and name not in self._feeding([other])
        ]
        factors = list(dict.fromkeys(factors))
        found = Session(exposing(self._model, factors))(self._images[:1]) if factors else []
        return {
            name
            for name, values in zip(factors, found, strict=True)
            if 0 <= values.min() <= values.max() <= 1
            and np.minimum(values, 1 - values).max() > min(SOFT, 1 / values.size)
        }

    def _is_idle(self, name: str) -> bool:
        held = self._outputs_with(name, _usual(self._read(name)))
        return all(map(_unmoved, self._clean, held))

    def _takeovers(self, name: str) -> Iterator[Array]:
        """The answers, for each value of that tensor which changes most of them."""
        for value in _far_values(self._read(name)):
            with suppress(CleannError):  # An index may be pushed out of its range.
                for clean, forced in zip(self._clean, self._outputs_with(name, value), strict=True):
                    changed = np.mean(_answers(clean) != _answers(forced)) >= TAKEN_OVER
                    if changed and np.isfinite(forced).all():
                        yield _answers(forced)

    @cached_property
    def _clean(self) -> list[Array]:
        return self._run(exposing(self._model, self._outputs))

    def _read(self, name: str) -> Array:
        """The tensor in each batch, along a new first axis."""
        session = Session(exposing(self._model, [name]))
        return np.stack([session(batch)[0] for batch in self._batches])

    def _outputs_with(self, name: str, value: Array) -> list[Array]:
        writer = Writer.beside(self._model, "forced/")
        writer.constant(value, into=name)
        nodes = writer.nodes
        for node in self._model.graph.node:
            if name in node.output:
                node, made = NodeProto.FromString(node.SerializeToString()), node.output
                node.output[:] = [f"{each}/unread" if each == name else each for each in made]
            nodes.append(node)
        outputs = list(map(helper.make_empty_tensor_value_info, self._outputs))
        model = assemble(self._model, nodes, self._model.graph.input[0], outputs)
        return self._run(model.SerializeToString())

    def _run(self, model: bytes) -> list[Array]:
        """Each numeric output, with a row for an image."""
        by_output = zip(*map(Session(model), self._batches), strict=True)
        outputs = [np.stack(each) for each in by_output if each[0].dtype.kind in "fiub"]
        rows = len(self._batches) * self._seen.batches[0]
        return [
            each.reshape(len(each) if each.size % rows else rows, -1).astype(np.float64)
            for each in outputs
        ]

    @cached_property
    def _batches(self) -> list[Array]:
        (rows,) = self._seen.batches
        count = max(len(self._images) // rows, 1)
        return np.split(np.resize(self._images, (count * rows, *self._images.shape[1:])), count)

    def _reached(self, sources: Iterable[str], blocked: Iterable[str] = ()) -> set[str]:
        """The tensors that the values of `sources` reach. An int8 range does not count."""
        closed = set(blocked)
        reached = set(sources) - closed
        for node in self._nodes:
            if node.op_type not in SHAPE_READERS and not reached.isdisjoint(reads(node)):
                made = node.output[:1] if node.op_type == "DynamicQuantizeLinear" else node.output
                reached.update(n for n in made if n in self._seen.shapes and n not in closed)
        return reached

    def _feeding(self, names: list[str]) -> dict[str, NodeProto]:
        """The nodes that bring the image to these tensors, by their first outputs."""
        carriers = [node for node in self._nodes if not self._carrying.isdisjoint(node.output)]
        return {node.output[0]: node for node in needed_nodes(carriers, names)}

    def _size(self, name: str) -> float:
        return math.prod(self._seen.shapes.get(name, [()])[0]) / self._seen.batches[0]

    def _values(self, nodes: list[NodeProto]) -> float:
        """How many the layers among them compute."""
        return sum(self._size(node.output[0]) for node in nodes if node.op_type in LINEAR)


def _layers(nodes: Iterable[NodeProto]) -> int:
    return sum(node.op_type in LINEAR for node in nodes)


def _usual(values: Array) -> Array:
    return np.asarray(np.sort(values, axis=0)[len(values) // 2])


def _far_values(values: Array) -> Iterator[Array]:
    usual = _usual(values)
    if usual.dtype == bool:
        yield np.asarray(~usual)
        return
    reach = float(np.ptp(values.astype(np.float64))) or 1.0
    for push in PUSHES:
        yield np.asarray(usual.astype(np.float64) + push * reach).astype(usual.dtype)


def _unmoved(clean: Array, held: Array) -> bool:
    clean, held = (np.nan_to_num(each, posinf=0, neginf=0) for each in (clean, held))
    spread = np.median(np.abs(clean - np.roll(clean, 1, axis=0)).max(axis=1))
    spread = max(spread, clean.std(axis=0).max())
    return bool(np.quantile(np.abs(held - clean).max(axis=1), IDLE_IMAGES) <= IDLE * spread)


def _answers(output: Array) -> Array:
    """A lone value is a label, or one class's score against the other's."""
    if output.shape[1] > 1:
        return output.argmax(axis=1)
    return np.where(output % 1 == 0, output, output > 0.5)[:, 0].astype(np.int64)
