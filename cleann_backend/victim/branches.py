"""Find the features in a graph of several branches: what the main one's classifier reads."""

from math import prod, sqrt

from onnx import ModelProto, NodeProto, helper

from cleann_backend.arrays import Array
from cleann_backend.victim.cuts import data_path, values_by_batch_size
from cleann_backend.victim.graphs import reads, unused_name
from cleann_backend.victim.operators import LINEAR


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
    stem = unused_name(model, "size/")
    readers = [helper.make_node("Size", [name], [stem + name]) for name in names]
    runs = values_by_batch_size(model, readers, sample) if names else {1: []}
    return dict(zip(names, map(int, runs[min(runs)]), strict=True))


def _tensors(node: NodeProto) -> list[str]:
    return [name for name in (*node.input, *node.output) if name]


def _work(node: NodeProto, sizes: dict[str, int]) -> float:
    """Exact for a product of [a, b] and [b, c] into [a, c], and near enough for a convolution."""
    return sqrt(prod(sorted(sizes[name] for name in _tensors(node))[-3:]))
