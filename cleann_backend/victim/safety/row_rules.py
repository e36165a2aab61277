"""For each operator, where the rows of a batch lie in its result. See `rows.py`."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, TypeAlias

import numpy as np
from onnx import NodeProto, helper

from cleann_backend.arrays import Array
from cleann_backend.victim.safety.trace import Trace

_TO_THE_END = 2**31 - 1
"""What exporters write for the open end of a slice, or more."""


class FlowError(Exception):
    """The node combines the values of different rows, or moves them between rows."""


class UnprovenError(Exception):
    """No rule shows that it does not."""


@dataclass(frozen=True)
class Rows:
    """In a batch of n, place i along `axis` belongs to row `i // run % n`."""

    axis: int
    run: int = 1
    """More than 1 where, say, attention has folded its heads into the batch axis."""


@dataclass(frozen=True)
class Step:
    """A node, and what is known of its inputs. They are named by their places."""

    node: NodeProto
    opset: int
    seen: Trace
    rows: Mapping[str, Rows]
    sizes: Collection[str]

    @property
    def fills_a_shape(self) -> bool:
        """As when a class token is repeated for each image."""
        return self.node.op_type in _FILLING and self.node.input[-1] in self.sizes

    @property
    def is_random(self) -> bool:
        training = self.node.op_type == "Dropout" and self.has(2) and bool(self.value(2).any())
        return training or self.node.op_type.startswith(("Random", "Bernoulli", "Multinomial"))

    @property
    def result(self) -> tuple[int, ...]:
        return self.seen.shapes[max(self.node.output, key=self.seen.shapes.__contains__)][0]

    def has(self, place: int) -> bool:
        return place < len(self.node.input) and bool(self.node.input[place])

    def shape(self, place: int) -> tuple[int, ...]:
        return self.seen.shapes[self.node.input[place]][0]

    def rank(self, place: int) -> int:
        return len(self.shape(place))

    def attribute(self, name: str, default: Any = None) -> Any:
        found = (helper.get_attribute_value(a) for a in self.node.attribute if a.name == name)
        return next(found, default)

    def flag(self, name: str, default: bool = False) -> bool:
        """Some kernels take any value but 0 for true, and others only 1."""
        if (value := self.attribute(name, default)) not in (0, 1):
            raise UnprovenError
        return bool(value)

    def setting(self, name: str, place: int) -> list[Any] | None:
        """What older opsets give as an attribute and newer ones as an input."""
        if not self.has(place):
            return self.attribute(name)
        if self.node.input[place] in self.sizes:
            raise UnprovenError
        return list(self.value(place).tolist())

    def value(self, place: int) -> Array:
        return self.seen.values(self.node.input[place])[0].ravel()

    def growing(self, place: int) -> Array:
        """Which values of an input are multiples of the batch size."""
        values = self.seen.values(self.node.input[place])
        return np.ravel(values[0] != values[-1])


Rule: TypeAlias = Callable[[Step, int, Rows], Rows]
"""From an input's place and its rows, to the rows of the result."""


def rows_after(step: Step) -> Rows:
    node = step.node
    sized = {place for place, name in enumerate(node.input) if name in step.sizes}
    if node.op_type not in RULES or not sized <= {_SIZED_AT.get(node.op_type)}:
        raise UnprovenError
    if node.op_type in _FIRST_OUTPUT_ONLY and not step.seen.shapes.keys().isdisjoint(
        node.output[1:]
    ):
        raise UnprovenError
    rule, places = RULES[node.op_type]
    given = {place: step.rows[name] for place, name in enumerate(node.input) if name in step.rows}
    if not given:
        return _filled(step)
    if places is not None and not given.keys() <= places:
        raise UnprovenError
    # What a kernel makes out of nothing may be memory that it never wrote.
    if node.op_type != "Concat" and all(step.result) and not all(all(step.shape(p)) for p in given):
        raise UnprovenError
    first, *others = (rule(step, place, rows) for place, rows in given.items())
    if any(other != first for other in others):
        raise FlowError
    return first


def _filled(step: Step) -> Rows:
    """Every row gets the same values, so any owner will do: take the usual one."""
    growing = np.flatnonzero(step.growing(len(step.node.input) - 1))
    axis = int(growing[0]) + len(step.result) - len(step.value(len(step.node.input) - 1))
    return Rows(axis, step.result[axis] // step.seen.batches[0])


def _apart_from(axes: Sequence[int], rank: int, rows: Rows) -> Rows:
    if rows.axis in [axis % rank for axis in axes]:
        raise FlowError
    return rows


def _broadcast(step: Step, place: int, rows: Rows) -> Rows:
    return Rows(rows.axis + len(step.result) - step.rank(place), rows.run)


def _batch_first(step: Step, place: int, rows: Rows) -> Rows:
    """For operators that take each place along their first axis alone, and may mix the rest."""
    if rows.axis or step.rank(place) < 2:
        raise FlowError
    return rows


def _linear_classifier(step: Step, place: int, rows: Rows) -> Rows:
    """A lone score is spread over two columns in place, which can leave another row's there."""
    if len(step.attribute("intercepts", ())) < 2:
        raise UnprovenError
    return _batch_first(step, place, rows)


def _grid_sample(step: Step, place: int, rows: Rows) -> Rows:
    """Some versions of ONNX Runtime reflect a wild coordinate to beyond its own image."""
    if step.attribute("padding_mode") == b"reflection":
        raise UnprovenError
    return _batch_first(step, place, rows)


def _pool(step: Step, place: int, rows: Rows) -> Rows:
    return rows if rows.axis == 1 and not step.node.domain else _batch_first(step, place, rows)


def _batch_normalisation(step: Step, place: int, rows: Rows) -> Rows:
    if step.attribute("training_mode") or len(step.node.output) > 1:
        raise FlowError  # It uses the batch's own mean.
    return rows


def _along_axis(step: Step, place: int, rows: Rows) -> Rows:
    return _apart_from([step.attribute("axis", -1)], step.rank(0), rows)


def _from_axis_on(step: Step, place: int, rows: Rows) -> Rows:
    rank = step.rank(0)
    return _apart_from(range(step.attribute("axis", -1) % rank, rank), rank, rows)


def _softmax(step: Step, place: int, rows: Rows) -> Rows:
    """Before opset 13 it flattened its input at the axis."""
    if step.attribute("opset", step.opset) >= 13:
        return _along_axis(step, place, rows)
    rank = step.rank(0)
    first = step.attribute("axis", -1 if step.node.domain else 1) % rank
    return _apart_from(range(first, rank), rank, rows)


def _cumulative(step: Step, place: int, rows: Rows) -> Rows:
    return _apart_from(step.value(1).tolist(), step.rank(0), rows)


def _last_axis(step: Step, place: int, rows: Rows) -> Rows:
    return _apart_from([-1], len(step.result), _broadcast(step, place, rows))


def _reduction(step: Step, place: int, rows: Rows) -> Rows:
    rank = step.rank(0)
    if step.node.op_type.startswith("Arg"):
        axes = [step.attribute("axis", 0)]
    else:
        unnamed = [] if step.flag("noop_with_empty_axes") else [*range(rank)]
        axes = step.setting("axes", 1) or unnamed
    _apart_from(axes, rank, rows)
    dropped = set() if step.flag("keepdims", True) else {axis % rank for axis in axes}
    return Rows(rows.axis - sum(axis < rows.axis for axis in dropped), rows.run)


def _transpose(step: Step, place: int, rows: Rows) -> Rows:
    order = step.attribute("perm") or [*range(step.rank(0))][::-1]
    # ONNX Runtime 1.20 fuses a matrix's Transpose into a Gemm even if it swaps nothing.
    if rows.axis not in order or order == [0, 1]:
        raise UnprovenError
    return Rows(order.index(rows.axis), rows.run)


def _same_order(step: Step, place: int, rows: Rows) -> Rows:
    """The values keep their order, so each row's stretches must fill whole places of one axis."""
    stretch = rows.run * prod(step.shape(place)[rows.axis + 1 :])
    for axis in range(len(step.result)):
        inner = prod(step.result[axis + 1 :])
        if stretch and inner and stretch % inner == 0:
            if step.result[axis] % (stretch // inner * step.seen.batches[0]):
                break
            return Rows(axis, stretch // inner)
    raise UnprovenError


def _concat(step: Step, place: int, rows: Rows) -> Rows:
    """Whole batches may follow one another, as an image and its mirror do."""
    parts = step.node.input[2::3] if step.node.domain else step.node.input
    along = rows.axis == step.attribute("axis") % len(step.result)
    if step.node.input[place] not in parts or (along and not step.rows.keys() >= set(parts)):
        raise UnprovenError
    return rows


def _split(step: Step, place: int, rows: Rows) -> Rows:
    if rows.axis == step.attribute("axis", 0) % step.rank(0):
        raise UnprovenError
    return rows


def _slice(step: Step, place: int, rows: Rows) -> Rows:
    """TensorFlow's slices name the batch axis too, from end to end."""
    starts = step.setting("starts", 1) or []
    ends = step.value(2).tolist() if step.has(2) else step.attribute("ends")
    axes, strides = step.setting("axes", 3), step.setting("steps", 4)
    growing = step.growing(2) if step.has(2) else [False] * len(starts)
    for index, axis in enumerate(axes or range(len(starts))):
        if axis % step.rank(0) != rows.axis:
            if growing[index]:
                raise UnprovenError
            continue
        known = growing[index] or len(step.seen.batches) == 1
        whole = ends[index] >= (step.shape(0)[rows.axis] if known else _TO_THE_END)
        if starts[index] or not whole or (strides and strides[index] != 1):
            raise UnprovenError if growing[index] else FlowError
    return rows


def _gather(step: Step, place: int, rows: Rows) -> Rows:
    axis = step.attribute("axis", 0) % step.rank(0)
    if place == 1:  # Each row looks something up in a table.
        return Rows(axis + rows.axis, rows.run)
    _apart_from([axis], step.rank(0), rows)
    return Rows(rows.axis + (step.rank(1) - 1) * (rows.axis > axis), rows.run)


def _gather_elements(step: Step, place: int, rows: Rows) -> Rows:
    if step.node.input[0] not in step.rows or step.node.input[1] not in step.rows:
        raise UnprovenError
    return _apart_from([step.attribute("axis", 0)], step.rank(0), rows)


def _look_up(step: Step, place: int, rows: Rows) -> Rows:
    if step.rank(0) != 1:
        raise UnprovenError
    return _same_order(step, place, rows)


def _pad(step: Step, place: int, rows: Rows) -> Rows:
    pads, rank = step.setting("pads", 1) or [], step.rank(0)
    axes = step.setting("axes", 3) or [*range(rank)]
    widths = [(axis, n) for axis, n in zip(axes * 2, pads, strict=False) if n]
    _apart_from([axis for axis, _ in widths], rank, rows)
    # Some versions of ONNX Runtime read beyond an axis that is cut away, or copied past its end.
    copies = step.attribute("mode", b"constant") != b"constant"
    for axis, width in widths:
        length = step.shape(0)[axis]
        if not (0 < width < length if copies else -2 * width < length):
            raise UnprovenError
    return rows


def _resize(step: Step, place: int, rows: Rows) -> Rows:
    mode = step.attribute("coordinate_transformation_mode", b"").decode()
    nearest = step.attribute("mode", b"nearest") == b"nearest"
    shifted = mode.startswith("tf_") and (
        mode != "tf_half_pixel_for_nn"
        or not nearest
        or not step.attribute("nearest_mode", b"floor").endswith(b"floor")
    )
    if shifted or step.attribute("keep_aspect_ratio_policy", b"stretch") != b"stretch":
        raise UnprovenError
    axes = [axis % step.rank(0) for axis in step.attribute("axes", range(step.rank(0)))]
    if rows.axis in axes:
        scales = step.setting("scales", 2 if step.opset > 10 else 1)
        same = step.result[rows.axis] == step.shape(0)[rows.axis]
        if not same or (scales and scales[axes.index(rows.axis)] != 1):
            raise FlowError
    # Interpolation reads the neighbours even where the scale is 1. Their weight of 0 does not stop
    # an infinity, and a cubic's may round to 1. Only the first of four or five axes is spared.
    if not (nearest or (rows.axis == 0 and step.rank(0) >= 4)):
        raise UnprovenError
    return rows


def _product(step: Step, place: int, rows: Rows) -> Rows:
    """Matrix products, stacked or not. Any input but the two factors is added to the result."""
    right = _RIGHT_FACTOR.get(step.node.op_type, 1)
    if place not in (0, right):
        return _broadcast(step, place, rows)
    if step.attribute("transBatchA") or step.attribute("transBatchB"):
        raise UnprovenError
    rank, axis = step.rank(place), rows.axis - step.rank(place)
    if axis >= -2 and rank > 1 and step.flag("transB" if place else "transA"):
        axis = -3 - axis
    if rank == 1 or axis == (-2 if place else -1):
        raise FlowError
    # A vector as the other factor leaves one axis fewer.
    by_vector = step.node.op_type != "MatMulNBits" and step.rank(0 if place else right) == 1
    return Rows(len(step.result) + axis + (by_vector and axis < -1), rows.run)


def _einsum(step: Step, place: int, rows: Rows) -> Rows:
    terms, arrow, result = step.attribute("equation").decode().replace(" ", "").partition("->")
    if not arrow:
        raise UnprovenError
    inputs = [_letters(term, step.rank(n)) for n, term in enumerate(terms.split(","))]
    letter, letters = inputs[place][rows.axis], _letters(result, len(step.result))
    if letter not in letters:
        raise FlowError
    if inputs[place].count(letter) > 1:
        raise UnprovenError
    return Rows(letters.index(letter), rows.run)


def _letters(term: str, rank: int) -> list[str | int]:
    """The axes that an ellipsis stands for are numbered from its end."""
    before, _, after = term.partition("...")
    return [*before, *range(len(before) + len(after) - rank, 0), *after]


def _attention(step: Step, place: int, rows: Rows) -> Rows:
    """Where ONNX Runtime's own takes its weights, the standard one takes keys and values."""
    if place and step.node.domain and step.node.op_type != "MultiHeadAttention":
        raise UnprovenError
    if place == 3 and (step.node.domain or step.rank(3) != 4):
        raise UnprovenError
    return _batch_first(step, place, rows)


def _table(*entries: tuple[Rule, set[int] | None, str]) -> dict[str, tuple[Rule, set[int] | None]]:
    return {name: (rule, places) for rule, places, names in entries for name in names.split()}


RULES = _table(
    (
        _broadcast,
        None,
        """
        Abs Acos Acosh Add And Asin Asinh Atan Atanh BiasGelu Binarizer BitShift BitwiseAnd
        BitwiseNot BitwiseOr BitwiseXor Cast CategoryMapper Ceil Celu Cos Cosh Div Elu Equal Erf Exp
        FastGelu Floor Gelu Greater GreaterOrEqual HardSigmoid HardSwish Identity IsInf IsNaN
        LabelEncoder LeakyRelu Less LessOrEqual Log Max Mean Min Mish Mod Mul Neg Not Or PRelu Pow
        QuickGelu Reciprocal Relu Round Selu Shrink Sigmoid Sign Sin Sinh Softplus Softsign Sqrt Sub
        Sum Swish Tan Tanh ThresholdedRelu Where Xor
        """,
    ),
    (
        _broadcast,
        {0},
        """
        CastLike Clip DequantizeLinear Dropout DynamicQuantizeLinear Expand QLinearLeakyRelu
        QLinearSigmoid QuantizeLinear Tile
        """,
    ),
    (_broadcast, {0, 3}, "QLinearAdd QLinearMul"),
    (_broadcast, {0, 1, 4}, "QLinearWhere"),
    (
        _batch_first,
        {0},
        """
        Conv ConvInteger ConvTranspose DepthToSpace GroupNormalization Imputer
        InstanceNormalization LRN LinearRegressor NhwcMaxPool Normalizer
        QLinearAveragePool QLinearConv QLinearGlobalAveragePool Scaler SpaceToDepth
        """,
    ),
    (_linear_classifier, {0}, "LinearClassifier"),
    (_batch_first, {0, 3}, "FusedConv"),
    (_grid_sample, {0, 1}, "GridSample"),
    (_pool, {0}, "AveragePool GlobalAveragePool GlobalLpPool GlobalMaxPool LpPool MaxPool"),
    (_batch_normalisation, {0}, "BatchNormalization"),
    (_along_axis, {0}, "LpNormalization TopK"),
    (_from_axis_on, {0}, "LayerNormalization RMSNormalization SimplifiedLayerNormalization"),
    (_last_axis, {0, 1}, "SkipLayerNormalization SkipSimplifiedLayerNormalization"),
    (_softmax, {0}, "Hardmax LogSoftmax QLinearSoftmax Softmax"),
    (_cumulative, {0}, "CumSum"),
    (
        _reduction,
        {0},
        """
        ArgMax ArgMin ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin
        ReduceProd ReduceSum ReduceSumSquare
        """,
    ),
    (_transpose, {0}, "Transpose"),
    (_same_order, {0}, "ConstantOfShape Flatten Reshape Squeeze Unsqueeze"),
    (_concat, None, "Concat QLinearConcat"),
    (_split, {0}, "Split"),
    (_slice, {0}, "Slice"),
    (_gather, {0, 1}, "Gather"),
    (_gather_elements, {0, 1}, "GatherElements"),
    (_look_up, {1}, "ArrayFeatureExtractor"),
    (_pad, {0}, "Pad"),
    (_resize, {0}, "Resize Upsample"),
    (_product, {0}, "DynamicQuantizeMatMul MatMulNBits"),
    (
        _product,
        {0, 1},
        "FusedMatMul MatMul MatMulInteger MatMulInteger16 MatMulIntegerToFloat TransposeMatMul",
    ),
    (_product, {0, 1, 2}, "FusedGemm Gemm"),
    (_product, {0, 3}, "QGemm QLinearMatMul"),
    (_einsum, None, "Einsum"),
    (_attention, {0, 1, 2, 3}, "Attention MultiHeadAttention QAttention"),
)
"""Each operator's rule, and the places of the inputs that may hold rows. None is all."""

_RIGHT_FACTOR = {"QGemm": 3, "QLinearMatMul": 3}
_FILLING = {"ConstantOfShape", "Expand", "Tile"}
_SIZED_AT = {"ConstantOfShape": 0, "Expand": 1, "Reshape": 1, "Resize": 3, "Slice": 2, "Tile": 1}
"""The one input that may grow with the batch."""
_FIRST_OUTPUT_ONLY = {"Attention", "MaxPool", "MultiHeadAttention", "QAttention"}
"""Their others count places across the whole batch, or lie in another order."""
