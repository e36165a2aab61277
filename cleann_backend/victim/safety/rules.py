"""What an untrusted graph may hold.

The rules leave a graph whose work depends on the shape of its input and never on the values. One
trial run then shows what every image will cost, and no trigger can set off a hidden loop or a
huge tensor later.
"""

from collections.abc import Iterable

from onnx import ModelProto, NodeProto, SparseTensorProto

from cleann_backend import limits
from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import SHAPE_READERS, all_nodes, parts, subgraphs
from cleann_backend.victim.safety.operators import is_extra, is_standard

_LOOPS = ("Loop", "Scan", "SequenceMap")
_RANDOM = ("Random", "Bernoulli", "Multinomial", "Dropout")

_SIZED_BY_EVERY_INPUT = """
    BlackmanWindow ConstantOfShape HammingWindow HannWindow If ImageDecoder MelWeightMatrix
    NonMaxSuppression NonZero Range StringNormalizer StringSplit Unique
"""
_SIZED_BY_LATER_INPUTS = """
    AffineGrid CenterCropPad Col2Im Compress DFT Expand MaxRoiPool OneHot Pad Reshape Resize
    RoiAlign STFT SequenceAt SequenceErase Slice Split SplitToSequence Squeeze Tile TopK Unsqueeze
    Upsample ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin
    ReduceProd ReduceSum ReduceSumSquare
"""
_FIRST_SIZING_INPUT = (
    dict.fromkeys(_SIZED_BY_EVERY_INPUT.split(), 0)
    | dict.fromkeys(_SIZED_BY_LATER_INPUTS.split(), 1)
    | {"MaxUnpool": 2, "SequenceInsert": 2}
    # These trust their masks and group indices to lie in range.
    | {"Attention": 3, "MultiHeadAttention": 4, "MatMulNBits": 4, "QAttention": 5}
)
"""For each operator, the place from which its inputs' values decide how much work it does."""


class UnboundedWorkError(InputError):
    """It keeps the node, since an audit reports an `If` on the pixels as a switch."""

    def __init__(self, node: NodeProto) -> None:
        super().__init__(
            f"the victim's {node.op_type} that makes {' and '.join(node.output)!r} takes a "
            "size or a branch from the image's values, so its work cannot be bounded"
        )
        self.node = node
        self.sha256: str | None = None
        """Of the victim's file, once that is known."""


def check_count(model: ModelProto) -> None:
    nodes = (part for part in parts(model) if isinstance(part, NodeProto))
    if any(count > limits.MAX_VICTIM_NODES for count, _ in enumerate(nodes, start=1)):
        raise InputError(f"the victim has more than {limits.MAX_VICTIM_NODES:,} operators")


def check_operators(model: ModelProto) -> None:
    """Known operators only, so that no code runs from the file, and none that loops."""
    check_count(model)
    for node in all_nodes(model):
        if not (is_standard(node) or is_extra(node)):
            name = f"{node.domain}.{node.op_type}" if node.domain else node.op_type
            raise InputError(
                f"the victim uses {name!r}, which is not a standard ONNX operator or one known "
                "to be harmless: export it without custom operators, and give the file from "
                "before a runtime optimised it for one machine"
            )
        if node.op_type in _LOOPS:
            raise InputError(
                f"the victim has a {node.op_type}, whose work cannot be bounded: "
                "export it by tracing, which unrolls loops"
            )
    if any(isinstance(part, SparseTensorProto) for part in parts(model)):
        raise InputError("the victim has a sparse tensor: export it with dense weights")


def check_fixed_work(model: ModelProto) -> None:
    """No size and no branch may hang on the pixels, or on chance. The graph must be sorted."""
    _follow(model.graph.node, {value.name for value in model.graph.input})


def sizing_inputs(node: NodeProto) -> list[str]:
    if node.op_type == "Attention" and is_standard(node):
        return []
    first = _FIRST_SIZING_INPUT.get(node.op_type, len(node.input))
    return [name for name in node.input[first:] if name]


def _follow(nodes: Iterable[NodeProto], varying: set[str]) -> None:
    for node in nodes:
        if not varying.isdisjoint(sizing_inputs(node)):
            raise UnboundedWorkError(node)
        for graph in subgraphs(node):
            _follow(graph.node, varying)
        varies = node.op_type.startswith(_RANDOM) or not varying.isdisjoint(_sources(node))
        if varies and node.op_type not in SHAPE_READERS:
            varying.update(name for name in node.output if name)


def _sources(node: NodeProto) -> list[str]:
    """A branch that reads only the shape of an image gives a result that does not vary."""
    if node.op_type == "CastLike":
        return node.input[:1]
    return [*node.input, *(value.name for graph in subgraphs(node) for value in graph.output)]
