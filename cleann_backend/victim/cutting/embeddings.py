"""Tell an embedding from class scores. A shield would overwrite it with a guess at a class.

Each sign is one that classifiers do not show. A bare projection under a plain name shows none.
"""

import re

import numpy as np
from onnx import ModelProto, NodeProto

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import SHAPE_READERS, last_nodes, needed_nodes, reads
from cleann_backend.victim.safety.operators import LINEAR

_USUAL_NAME = re.compile(
    r"((.*[_/.])?(embeds?|embeddings?|pooler_output|last_hidden_state|pre_logits)"
    r"|(output_|image_|img_|pooled_)?(features?|feats?|descriptors?))(:0)?",
    re.IGNORECASE,
)
_LENGTHS = {"LpNormalization", "Normalizer", "Pow", "ReduceL2", "Sqrt"}
_ASIDES = SHAPE_READERS | {"ReduceL2", "ReduceMax", "ReduceMin", "ReduceSum", "Sqrt"}
_ASIDES |= {"DynamicQuantizeLinear"}
"""They sum a tensor up, and do not pass it on. The last gives the scale of a quantised layer."""
_POOLS = {"AveragePool", "GlobalAveragePool", "GlobalMaxPool", "LayerNormalization", "ReduceMean"}
"""With the normalisation after which a transformer's first token is taken."""
_RECTIFIERS = {"Gelu", "HardSwish", "LeakyRelu", "PRelu", "Relu"}
_SAME_LENGTH = 5e-3
"""Leaves room for float16."""
_LEAST_LAYER, _LAYER_STEP = 512, 16
"""Hidden layers have such widths. SqueezeNet's 1,000 scores are rectified and pooled too."""


def refuse_embedding(model: ModelProto, values: Array) -> None:
    """`values` are the first output's for a few images, and are not probabilities."""
    name = model.graph.output[0].name
    if sign := sign_of_embedding(model, name, values.reshape(len(values), -1)):
        raise InputError(
            f"the victim is an embedding model, and not a classifier: its output {name!r} {sign}. "
            "Give the model with its classifier attached. If these are class scores after all, "
            "say so with `victim: {activation: none}`."
        )


def sign_of_embedding(model: ModelProto, name: str, rows: Array) -> str | None:
    """Words for what marks the output `name` as one, given its `rows` for a few images."""
    ending, width = last_nodes(model, name), rows.shape[1]
    if width == 1:
        return None
    if any(node.op_type in _LENGTHS for node in ending) and (length := _common_length(rows)):
        return f"is a vector of length {length:.3g}, whatever the image"
    if _USUAL_NAME.fullmatch(name) and width % _LAYER_STEP == 0:
        return f"has the name of one, and {width:,} values"
    # A cosine classifier divides its scores by the length of its features.
    ending = needed_nodes([node for node in ending if node.op_type not in _ASIDES], [name])
    last = {node.op_type for node in ending}
    hidden = width >= _LEAST_LAYER and width % _LAYER_STEP == 0 and last & (_POOLS | _RECTIFIERS)
    if hidden or (last & _POOLS and _is_residual(model, ending)):
        return f"is {width:,} features, with no layer after them to score classes"
    return None


def _common_length(rows: Array) -> float | None:
    """Rows that are all alike, as for blank images, have one without being normalised."""
    rows = rows.astype(np.float64)
    lengths = np.linalg.norm(rows, axis=1)
    if not np.isfinite(longest := lengths.max()):
        return None
    apart = np.linalg.norm(rows - rows[0], axis=1).max()
    even = np.ptp(lengths) < min(_SAME_LENGTH * longest, apart / 100)
    return float(longest) if even or np.allclose(lengths, 1, atol=_SAME_LENGTH) else None


def _is_residual(model: ModelProto, ending: list[NodeProto]) -> bool:
    """The output sums layers that feed each other. An ensemble's heads do not."""
    read = {name for node in ending for name in reads(node)}
    summed = [n for n in model.graph.node if n.op_type in LINEAR and n.output[0] in read]
    if len(summed) < 3:
        return False
    before = {node.output[0] for node in needed_nodes(model.graph.node, reads(summed[-1]))}
    return sum(node.output[0] in before for node in summed) >= 2
