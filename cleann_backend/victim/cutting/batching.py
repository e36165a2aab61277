"""Let a victim that was exported for one batch size take any."""

from collections.abc import Iterator

import numpy as np
from onnx import ModelProto, NodeProto, numpy_helper

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.agreement import agree
from cleann_backend.victim.graphs import (
    assemble,
    carriers,
    declared_shape,
    small_weights,
    with_input_shape,
)
from cleann_backend.victim.safety.rows import find_crossings
from cleann_backend.victim.session import Session
from cleann_backend.victim.writer import Writer


def filled(trial: Array, rows: int) -> Array:
    """A batch of just this many rows."""
    return trial[np.arange(rows) % len(trial)]


def free_batch(model: ModelProto, trial: Array, expected: Array) -> ModelProto:
    """A form of a model of fixed batch that gives `expected` for `trial` in one run, and is
    proven to keep its rows apart.

    Failing that, the model as it is, which a `Session` runs in steps: slower, but as right.
    """
    for candidate in freed_forms(model):
        try:
            session = Session(candidate.SerializeToString(), threads=1)
            same = all(agree(session(trial[:n])[0], expected[:n], model) for n in (len(trial), 1))
            if same and not find_crossings(candidate):
                return candidate
        except CleannError:
            continue
    return model


def freed_forms(model: ModelProto) -> Iterator[ModelProto]:
    """Forms that declare a free batch axis, and may or may not work with one."""
    rows, *shape = declared_shape(model.graph.input[0])
    freed = with_input_shape(model, (-1, *shape))
    yield freed
    yield assemble(freed, _free_reshapes(freed, rows), freed.graph.input[0], freed.graph.output)


def _free_reshapes(model: ModelProto, rows: int) -> list[NodeProto]:
    """The nodes, with the batch size taken out of each Reshape that has it written in."""
    graph = model.graph
    stored = small_weights(model)
    carrying = carriers(graph.node, graph.input[0].name)
    writer = Writer.beside(model, "any_batch/")
    for node in graph.node:
        fixed = node.op_type == "Reshape" and node.input[0] in carrying and node.input[1] in stored
        shape = numpy_helper.to_array(stored[node.input[1]]).ravel().tolist() if fixed else []
        if shape[:1] == [rows]:
            # To Reshape, -1 means "whatever is left" and 0 "as in the input".
            first = 0 if -1 in shape else -1
            writer.reshaped(node.input[0], first, *shape[1:], into=node.output[0])
        else:
            writer.nodes.append(node)
    return writer.nodes
