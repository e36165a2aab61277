"""The transformers' weights are stored in int8. A device widens them, and a CPU need not."""

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes.common import RemoveUnusedNodesPass

from cleann_backend.arrays import Array
from cleann_backend.engines.onnx.tensor import Tensor
from cleann_backend.victim.safety.operators import MICROSOFT

LARGEST_WEIGHT = 63
"""With a full eight bits, products overflow on CPUs without VNNI."""


def product(rows: Tensor, weights: Array, bias: Array) -> Tensor:
    """`rows @ weights + bias`. ONNX Runtime widens the weights once, as it loads the graph."""
    scales = np.abs(weights).max(axis=0) / LARGEST_WEIGHT + np.finfo(np.float32).tiny
    short = Tensor(rows.graph, rows.graph.constant(np.rint(weights / scales).astype(np.int8)))
    return rows @ (short.astype(np.float32) * scales) + bias


def in_integers(model: bytes) -> bytes:
    """With each `product` taken in int8. A whole batch then shares one range, so send one image."""
    whole = ir.from_proto(onnx.load_from_string(model))
    whole.opset_imports[MICROSOFT] = 1
    for node in whole.graph:
        if node.op_type == "MatMul" and (stored := _stored(node.inputs[1])):
            [addition] = node.successors()
            inputs = [node.inputs[0], *stored, None, addition.inputs[1]]
            short = ir.node("DynamicQuantizeMatMul", inputs, domain=MICROSOFT)
            whole.graph.insert_before(node, short)
            addition.outputs[0].replace_all_uses_with(short.outputs[0])
    RemoveUnusedNodesPass()(whole)
    return ir.to_proto(whole).SerializeToString()


def _stored(weights: ir.Value | None) -> list[ir.Value | None]:
    """The int8 values and the scales that `product` made these of, if it did."""
    if not (weights and (scaling := weights.producer()) and scaling.op_type == "Mul"):
        return []
    [widening] = scaling.predecessors()
    return [widening.inputs[0], scaling.inputs[1]]
