"""Appends to the front half's `layers` the mean of each channel of some layers, over its depth.

A victim must see a trigger in order to obey it, so any trigger shows somewhere in these.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import onnx
from onnx import ModelProto, TensorProto

from cleann_backend.arrays import Array
from cleann_backend.errors import CleannError
from cleann_backend.victim.cutting.cuts import CutPoint, data_path, measured
from cleann_backend.victim.graphs import reads
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Victim
from cleann_backend.victim.writer import Writer

LAYERS, MOST_BRANCH_ENDS = 9, 3
LEAST_CHANNELS, MOST_CHANNELS = 5, 2048
CONVOLUTIONS = {"Conv", "ConvInteger", "QLinearConv"}
PRODUCTS = {"Gemm", "MatMul", "MatMulInteger", "QGemm", "QLinearMatMul"}
LOOKED_THROUGH = {"Pad", "DequantizeLinear", "DynamicQuantizeLinear"}
"""A second reader of their output would keep ONNX Runtime from fusing them with the layer."""


def with_channel_means(victim: Victim, sample: Array) -> tuple[Victim, tuple[int, ...]]:
    """And the width of each layer added. None is, if that would change the victim's answers."""
    model = onnx.load_from_string(victim.front)
    with suppress(CleannError), malformed_as_input_error():
        if layers := _chosen(model, sample):
            front = _appended(model, layers)
            before, after = (Session(each, threads=1)(sample)[0] for each in (victim.front, front))
            if np.allclose(before, after, rtol=1e-5, atol=1e-5 * np.abs(before).max()):
                return replace(victim, front=front), tuple(map(_channels, layers))
    return victim, ()


def _chosen(model: ModelProto, sample: Array) -> list[CutPoint]:
    """The widest layer of each stretch of the depth, and the end of any side branch.

    Each one's `op_type` is that of the operator which reads it.
    """
    path = data_path(model)
    makers = {name: node for node in path for name in node.output}
    readers: dict[str, str] = {}
    for node in path:
        if node.op_type in CONVOLUTIONS | PRODUCTS and node.input[1] not in makers:
            name = node.input[0]
            while name in makers and makers[name].op_type in LOOKED_THROUGH:
                name = makers[name].input[0]
            if name in makers:
                readers.setdefault(name, node.op_type)
    layers = [
        layer
        for layer in measured(model, readers, sample)
        if 1 <= len(layer.shape) <= 3 and LEAST_CHANNELS <= _channels(layer) <= MOST_CHANNELS
    ]
    names = {layer.name for layer in layers}
    feeding: set[str] = set()
    for node in reversed(path):
        if not (names.isdisjoint(node.output) and feeding.isdisjoint(node.output)):
            feeding.update(reads(node))
    ends = [layer for layer in layers if layer.name not in feeding][:MOST_BRANCH_ENDS]
    stretches = np.array_split(np.arange(len(layers)), LAYERS)
    widest = [max((layers[at] for at in some), key=_channels) for some in stretches if len(some)]
    return [layer for layer in layers if layer in widest or layer in ends]


def _channels(layer: CutPoint) -> int:
    return layer.shape[0 if layer.op_type in CONVOLUTIONS else -1]


def _appended(model: ModelProto, layers: list[CutPoint]) -> bytes:
    """Spoils `model`."""
    writer = Writer.beside(model, "channels_")
    means: list[str] = []
    # ONNX Runtime starts from the node written last. So each layer is pooled as soon as it is made,
    # while it is in the cache, and its memory is free for the next.
    for layer in reversed(layers):
        name, axes = layer.name, len(layer.shape)
        if layer.dtype != "float32":
            name = writer.add("Cast", name, to=TensorProto.FLOAT)
        if axes > 1 and layer.op_type in PRODUCTS:
            name = writer.add("Transpose", name, perm=[0, axes, *range(1, axes)])
        if axes > 1:
            name = writer.add("Flatten", writer.add("GlobalAveragePool", name), axis=1)
        means.insert(0, name)
    taps = model.graph.output[1]
    taps.name = writer.add("Concat", taps.name, *means, axis=1)
    model.graph.node.extend(writer.nodes)
    return model.SerializeToString()
