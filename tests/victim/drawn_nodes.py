"""Random graphs of one operator, with extreme attributes and with a batch's rows on any axis."""

import math

import numpy as np
from onnx import TensorProto, helper

from cleann_backend.victim.safety.operators import EXTRAS, MICROSOFT, ML
from tests.victim.graphs import Builder, element_type

BATCH, WIDTH = 2, 512
EXTREMES = (np.inf, -np.inf, np.nan, 3e38, -3e38, 1e8, -1e8, 1e-40, 0.0)
MAKERS = {}
"""For each operator, what draws its inputs and attributes."""


class Draw:
    """Lengths are few and small, so that other axes often look just like the batch's."""

    def __init__(self, op, seed):
        self.op, self.rng = op, np.random.default_rng([seed, *op.encode()])
        self.free, self.opset, self.outputs = self.pick(True, False), self.pick(18, 21), 1
        self.domain = next((domain for domain in (MICROSOFT, ML) if op in EXTRAS[domain]), "")
        if op in ("Attention", "DequantizeLinear", "Gelu", "QuantizeLinear"):
            self.domain, self.opset = self.pick("", MICROSOFT), 23 if op == "Attention" else 21
        self.add = Builder(("N" if self.free else BATCH, WIDTH))
        self._first = None

    def model(self):
        *inputs, attributes = MAKERS[self.op](self)
        names = [each if isinstance(each, str) else self.add.store(each) for each in inputs]
        made = [f"y{at}" for at in range(self.outputs)]
        attributes = {key: value for key, value in attributes.items() if value is not None}
        node = helper.make_node(self.op, names, made, domain=self.domain, **attributes)
        self.add.nodes.append(node)
        opsets = [("", self.opset), (MICROSOFT, 1), (ML, 3)]
        model = self.add.model(opset_imports=[helper.make_opsetid(*each) for each in opsets])
        for output in model.graph.output:
            output.ClearField("type")
        return model

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def picks(self, count, *options):
        return [self.pick(*options) for _ in range(count)]

    def flag(self):
        return self.pick(None, 0, 0, 0, 1, 1, 1, 2, -1)

    def number(self):
        return self.pick(None, 0.5, 1.0, *EXTREMES)

    def axis(self, shape):
        return int(self.rng.integers(-len(shape), len(shape)))

    def axes(self, shape):
        some = self.rng.permutation(len(shape))[: self.rng.integers(1, len(shape) + 1)]
        return [int(axis) - self.pick(0, len(shape)) for axis in some]

    def shape(self, *ranks):
        return [self.pick(2, 2, 4), *self.picks(self.pick(*ranks or (1, 2, 3, 4)) - 1, 1, 2, 3, 4)]

    def narrower(self, shape):
        """One that broadcasts to `shape`."""
        return [self.pick(n, n, n, 1) for n in shape[self.pick(0, 0, 1) :]]

    def fixed(self, shape, dtype="float32"):
        if dtype not in ("float32", "float16"):
            return self.rng.integers(1, 3, shape).astype(dtype)
        values = self.rng.normal(size=shape)
        return np.where(self.rng.random(shape) < 0.05, self.pick(*EXTREMES), values).astype(dtype)

    def either(self, shape, dtype="float32"):
        return self.pick(self.rows, self.rows, self.fixed)(shape, dtype)

    def rows(self, shape, dtype="float32"):
        """A part of the input. Its rows mostly lie first, or else where an earlier part's do."""
        if not (even := [axis for axis, n in enumerate(shape) if n and n % BATCH == 0]):
            return self.fixed(shape, dtype)
        usual = 0 if self._first is None else len(shape) + self._first
        axis = usual if usual in even and self.rng.random() < 0.6 else self.pick(*even)
        self._first = self._first or axis - len(shape)
        add, count = self.add, math.prod(shape) // BATCH
        x = add("Gather", "x", self.rng.integers(WIDTH, size=count), axis=1)
        x = add("Reshape", x, ints(-1, *shape[:axis], *shape[axis + 1 :]))
        if axis or self.rng.random() < 0.2:
            x = add("Transpose", x, perm=[*range(1, axis + 1), 0, *range(axis + 1, len(shape))])
        if dtype in ("bool", "int64"):  # So that it is in range as an index, and 1 at most.
            x = add("Greater", x, np.float32(0))
        elif dtype != "float32":
            x = add("Mul", x, np.float32(40))
        return x if dtype == "float32" else add("Cast", x, to=element_type(dtype))

    def quantised(self, tensor):
        return tensor, *self.scaling()

    def scaling(self):
        return np.float32(self.pick(0.02, 0.02, 1, *EXTREMES)), np.uint8(self.pick(0, 128, 255))

    def with_batch(self, tensor, *lengths):
        """Those lengths, after the length that the first axis of `tensor` has in each batch."""
        first = self.add("Shape", tensor, end=1)
        return self.add("Concat", first, ints(*lengths), axis=0)

    def setting(self, name, values, input_from):
        """The inputs and attributes that give `values` in this opset."""
        return ([ints(*values)], {}) if self.opset >= input_from else ([], {name: values})


def ints(*values):
    return np.array(values, np.int64)


def draws(operators):
    def register(maker):
        MAKERS.update(dict.fromkeys(operators.split(), maker))
        return maker

    return register


@draws(
    """Abs Acos Acosh Asin Asinh Atan Atanh Ceil Cos Cosh Erf Exp FastGelu Floor Gelu HardSwish
    Identity IsInf IsNaN Log Mish Neg Not Reciprocal Relu Round Sigmoid Sign Sin Sinh Softplus
    Softsign Sqrt Tan Tanh BitwiseNot"""
)
def _of_one(d):
    return d.rows(d.shape(), {"Not": "bool", "BitwiseNot": "uint8"}.get(d.op, "float32")), {}


@draws("Binarizer Celu Elu HardSigmoid LeakyRelu QuickGelu Selu Shrink Swish ThresholdedRelu")
def _of_one_and_a_number(d):
    name = {"Binarizer": "threshold", "Shrink": "lambd"}.get(d.op, "alpha")
    d.opset = 24 if d.op == "Swish" else 21
    return d.rows(d.shape()), {name: d.number()}


@draws(
    """Add And BitShift BitwiseAnd BitwiseOr BitwiseXor Div Equal Greater GreaterOrEqual Less
    LessOrEqual Max Mean Min Mod Mul Or PRelu Pow Sub Sum Xor"""
)
def _of_two(d):
    logical, shape = d.op in ("And", "Or", "Xor"), d.shape()
    dtype = "bool" if logical else "uint8" if d.op.startswith("Bit") else "float32"
    attributes = {"Mod": {"fmod": 1}, "BitShift": {"direction": "LEFT"}}.get(d.op, {})
    return d.rows(shape, dtype), d.either(d.narrower(shape), dtype), attributes


@draws("BiasGelu")
def _bias_gelu(d):
    return d.rows(shape := d.shape()), d.either(shape[-1:]), {}


@draws("Where")
def _where(d):
    shape = d.shape()
    return d.either(d.narrower(shape), "bool"), d.rows(shape), d.either(d.narrower(shape)), {}


@draws("Cast")
def _cast(d):
    return d.rows(d.shape()), {
        "to": d.pick(TensorProto.FLOAT16, TensorProto.INT8, TensorProto.BOOL)
    }


@draws("CastLike")
def _cast_like(d):
    return d.rows(d.shape()), d.either(d.shape(), "int32"), {}


@draws("CategoryMapper")
def _category_mapper(d):
    return d.rows(d.shape(), "int64"), {"cats_int64s": [1], "cats_strings": ["one"]}


@draws("LabelEncoder")
def _label_encoder(d):
    return d.rows(d.shape()), {"keys_floats": [np.nan, np.inf], "values_floats": [1.0, 2.0]}


@draws("Clip")
def _clip(d):
    return d.rows(d.shape()), *np.float32(d.picks(2, 0.5, *EXTREMES)), {}


@draws("Dropout")
def _dropout(d):
    d.outputs = d.pick(1, 2)
    return d.rows(d.shape()), np.float32(0.5), np.array(d.pick(False, False, True)), {}


@draws("QuantizeLinear DequantizeLinear")
def _quantising(d):
    shape, dtype = d.shape(), "float32" if d.op == "QuantizeLinear" else "uint8"
    axis = d.axis(shape)
    each = d.pick([], [shape[axis]])
    return d.rows(shape, dtype), d.fixed(each), d.fixed(each, "uint8"), {"axis": axis}


@draws("DynamicQuantizeLinear")
def _dynamic_quantising(d):
    d.outputs = 3
    return d.rows(d.shape()), {}


@draws("QLinearLeakyRelu QLinearSigmoid QLinearSoftmax QLinearGlobalAveragePool")
def _quantised_of_one(d):
    shape = d.shape(3, 4)
    attributes = {
        "QLinearSoftmax": {"axis": d.pick(None, d.axis(shape)), "opset": d.pick(11, 13)},
        "QLinearGlobalAveragePool": {"channels_last": d.flag()},
    }
    return *d.quantised(d.rows(shape, "uint8")), *d.scaling(), attributes.get(d.op, {})


@draws("QLinearAdd QLinearMul QLinearWhere")
def _quantised_of_two(d):
    shape = d.shape()
    first, second = d.rows(shape, "uint8"), d.either(d.narrower(shape), "uint8")
    condition = [d.either(d.narrower(shape), "bool")] if d.op == "QLinearWhere" else []
    return *condition, *d.quantised(first), *d.quantised(second), *d.scaling(), {}


@draws("Expand Tile")
def _repeating(d):
    x = d.either(shape := d.shape())
    lengths = d.picks(len(shape), 1, 1, 2, 3) if d.op == "Tile" else [d.pick(2, 3), *shape]
    return x, d.pick(ints(*lengths), d.with_batch("x", *lengths[1:])), {}


@draws("ConstantOfShape")
def _constant_of_shape(d):
    return d.with_batch(d.rows(d.shape()), *d.shape()), {}


def _windows(d, axes):
    return {
        "kernel_shape": d.picks(axes, 1, 2, 3),
        "strides": d.pick(None, d.picks(axes, 1, 2, 9)),
        **d.pick({"pads": d.picks(2 * axes, 0, 0, 1, 2)}, {"auto_pad": "SAME_LOWER"}, {}),
    }


@draws("Conv ConvInteger ConvTranspose FusedConv QLinearConv")
def _convolution(d):
    shape, dtype = (
        d.shape(3, 4, 4),
        "uint8" if d.op in ("ConvInteger", "QLinearConv") else "float32",
    )
    axes, group = len(shape) - 2, d.pick(1, shape[1])
    windows = _windows(d, axes) | {"dilations": d.pick(None, d.picks(axes, 1, 2)), "group": group}
    if "pads" in windows:
        windows["pads"] = [d.pick(1, 1, 9) * n for n in windows["pads"]]
    x = d.rows(shape, dtype)
    weights = d.fixed([shape[1], shape[1] // group, *windows["kernel_shape"]], dtype)
    if d.op == "QLinearConv":
        return *d.quantised(x), *d.quantised(weights), *d.scaling(), windows
    if d.op == "FusedConv":
        return x, weights, "", d.pick("", d.either(shape)), windows | {"activation": "Relu"}
    return x, weights, windows


@draws("AveragePool LpPool MaxPool NhwcMaxPool QLinearAveragePool")
def _pooling(d):
    shape = d.shape(3, 4, 4, 5)
    windows = _windows(d, len(shape) - 2) | {"ceil_mode": d.flag()}
    if "Average" in d.op:
        windows["count_include_pad"] = d.flag()
    if d.op == "QLinearAveragePool":
        windows["channels_last"] = d.flag()
        shape[1:] = [n + 2 for n in shape[1:]]  # A window larger than its image ends the process.
        return *d.quantised(d.rows(shape, "uint8")), *d.scaling(), windows
    d.opset, d.outputs = 21, d.pick(1, 1, 2) if d.op == "MaxPool" else 1
    windows["dilations"] = d.pick(None, d.picks(len(shape) - 2, 1, 2, 5))
    return d.rows(shape, "uint8" if d.op == "NhwcMaxPool" else "float32"), windows


@draws("GlobalAveragePool GlobalLpPool GlobalMaxPool")
def _global_pooling(d):
    d.opset = 21
    return d.rows(d.shape(3, 4, 5)), {}


@draws("DepthToSpace SpaceToDepth")
def _blocks(d):
    return d.rows([d.pick(2, 4), 4, *d.picks(2, 2, 4)]), {"blocksize": d.pick(1, 2)}


@draws("BatchNormalization GroupNormalization InstanceNormalization")
def _channel_normalisation(d):
    shape, d.opset = d.shape(3, 4), 21
    stored = [d.fixed(shape[1:2]) for _ in range(4 if d.op == "BatchNormalization" else 2)]
    attributes = {"epsilon": d.number()}
    if d.op == "GroupNormalization":
        attributes["num_groups"] = d.pick(1, shape[1])
    if d.op == "BatchNormalization" and d.pick(False, False, True):
        attributes["training_mode"], d.outputs = 1, 3
    return d.rows(shape), *stored, attributes


@draws("LRN")
def _local_response(d):
    return d.rows(d.shape(4)), {"size": d.pick(1, 3, 9), "alpha": d.pick(1e-4, 1e8, np.inf)}


@draws("LayerNormalization RMSNormalization SimplifiedLayerNormalization")
def _layer_normalisation(d):
    shape, d.opset = d.shape(), 23 if d.op == "RMSNormalization" else 18
    d.outputs, axis = d.pick(1, 3) if d.op == "LayerNormalization" else 1, d.axis(shape)
    return d.rows(shape), d.fixed(shape[axis:]), {"axis": axis, "epsilon": d.number()}


@draws("SkipLayerNormalization SkipSimplifiedLayerNormalization")
def _skip_normalisation(d):
    shape, d.outputs = d.shape(2, 3, 3), d.pick(1, 1, 4)
    skipped = d.either(d.pick(shape, shape, shape[-2:], [1, *shape[1:]]))
    return d.rows(shape), skipped, d.fixed(shape[-1:]), {}


@draws("Imputer LinearClassifier LinearRegressor Normalizer Scaler")
def _of_features(d):
    shape, outputs = d.shape(1, 2, 2, 2, 3), d.pick(1, 2, 3)
    weights = d.fixed([outputs, shape[-1]]).ravel().tolist()
    linear = {"coefficients": weights, "intercepts": [0.0] * outputs}
    linear["post_transform"] = d.pick("NONE", "SOFTMAX", "LOGISTIC", "SOFTMAX_ZERO", "PROBIT")
    d.outputs = 1 + (d.op == "LinearClassifier")
    each = weights[: d.pick(1, shape[-1])]
    return d.rows(shape), {
        "Imputer": {"imputed_value_floats": each, "replaced_value_float": np.nan},
        "LinearClassifier": linear | {"classlabels_ints": [*range(max(outputs, 2))]},
        "LinearRegressor": linear | {"targets": outputs},
        "Normalizer": {"norm": d.pick("MAX", "L1", "L2")},
        "Scaler": {"offset": each, "scale": each},
    }[d.op]


@draws("GridSample")
def _grid_sample(d):
    shape, d.opset = d.shape(4), 21
    attributes = {
        "mode": d.pick("linear", "nearest", "cubic"),
        "padding_mode": d.pick("zeros", "border", "reflection"),
        "align_corners": d.flag(),
    }
    return d.rows(shape), d.either([shape[0], 3, 3, 2]), attributes


@draws("Hardmax LogSoftmax LpNormalization Softmax")
def _along_an_axis(d):
    shape, d.opset = d.shape(), d.pick(11, 13)
    return d.rows(shape), {"axis": d.pick(None, d.axis(shape))}


@draws("TopK")
def _top(d):
    shape, d.outputs = d.shape(), 2
    attributes = {"axis": d.pick(None, d.axis(shape)), "largest": d.flag(), "sorted": d.flag()}
    return d.rows(shape), ints(d.pick(1, 2)), attributes


@draws("CumSum")
def _running_sum(d):
    shape = d.shape()
    return d.rows(shape), np.int64(d.axis(shape)), {"exclusive": d.flag(), "reverse": d.flag()}


@draws("ArgMax ArgMin")
def _place_of_extreme(d):
    shape = d.shape()
    attributes = {"keepdims": d.flag(), "select_last_index": d.flag()}
    return d.rows(shape), attributes | {"axis": d.pick(None, d.axis(shape))}


@draws(
    """ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceMax ReduceMean ReduceMin ReduceProd
    ReduceSum ReduceSumSquare"""
)
def _reduction(d):
    shape, d.opset = d.shape(2, 3, 4), d.pick(11, 18)
    axes, attributes = d.setting("axes", d.axes(shape), input_from=18)
    if d.opset == 18:
        axes, attributes = d.pick(axes, axes, [ints()], []), {"noop_with_empty_axes": d.flag()}
    return d.rows(shape), *axes, attributes | {"keepdims": d.flag()}


@draws("Transpose")
def _transpose(d):
    return d.rows(shape := d.shape()), {"perm": d.pick(None, d.rng.permutation(len(shape)))}


@draws("Flatten")
def _flatten(d):
    return d.rows(shape := d.shape()), {"axis": d.pick(None, len(shape), d.axis(shape))}


@draws("Reshape")
def _reshape(d):
    x, lengths = d.rows(d.shape()), d.picks(d.pick(0, 1, 2), 0, 1, 2, 2, 3, 4)
    lengths.insert(d.rng.integers(len(lengths) + 1), -1)
    return x, d.pick(ints(*lengths), d.with_batch("x", *lengths)), {}


@draws("Squeeze Unsqueeze")
def _squeezing(d):
    shape = d.shape()
    shape.insert(axis := int(d.rng.integers(len(shape) + 1)), 1)
    return d.rows(shape), *d.pick([ints(axis)], [ints(axis - len(shape))], []), {}


@draws("Concat QLinearConcat")
def _concat(d):
    shape, dtype = d.shape(), "float32" if d.op == "Concat" else "uint8"
    other, axis = shape.copy(), d.axis(shape)
    other[axis] = d.pick(shape[axis], 1, 2, 4)
    parts = [d.rows(shape, dtype), d.either(other, dtype)][:: d.pick(1, -1)]
    if d.op == "QLinearConcat":
        parts = [*d.scaling(), *d.quantised(parts[0]), *d.quantised(parts[1])]
    return *parts, {"axis": axis}


@draws("Split")
def _split(d):
    shape, d.outputs = d.shape(), 2
    return d.rows(shape), {"axis": d.pick(None, d.axis(shape)), "num_outputs": 2}


@draws("Slice")
def _slice(d):
    far = (2**31 - 1, 2**63 - 1, -(2**31), -(2**63))
    x, axes = d.rows(shape := d.shape()), d.axes(shape)
    starts, steps = d.picks(len(axes), 0, 0, 0, 1, -1, *far), d.picks(len(axes), 1, 1, 1, 2, -1)
    ends = d.picks(len(axes), 1, 2, 4, -1, *far, *far[:2])
    ends = d.pick(ints(*ends), d.with_batch("x", *ends[1:]))
    return x, ints(*starts), ends, d.pick("", ints(*axes)), d.pick("", ints(*steps)), {}


@draws("Gather")
def _gather(d):
    shape = [max(n, 2) for n in d.shape()]
    places = d.pick(np.int64(-1), ints(1, 0), d.either(d.shape(1, 2), "int64"))
    return d.either(shape), places, {"axis": d.pick(None, d.axis(shape))}


@draws("GatherElements")
def _gather_elements(d):
    shape = [max(n, 2) for n in d.shape()]
    places = [d.pick(n, n, 2) for n in shape]
    return d.either(shape), d.either(places, "int64"), {"axis": d.pick(None, d.axis(shape))}


@draws("ArrayFeatureExtractor")
def _look_up(d):
    return d.either(d.pick([2], [3], [2, 2])), d.rows(d.shape(1, 2), "int64"), {}


@draws("Pad")
def _pad(d):
    shape, d.opset = d.shape(2, 3, 4), 21
    axes = d.pick(None, d.axes(shape))
    widths = np.reshape(d.picks(2 * len(axes or shape), 0, 0, 1, 1, 2, 7, -1, -2), (2, -1))
    widths[:, 0] *= d.pick(0, 0, 0, 1)
    mode = d.pick("constant", "reflect", "edge", "wrap")
    return d.rows(shape), widths.ravel(), "", ints(*axes) if axes else "", {"mode": mode}


@draws("Resize")
def _resize(d):
    shape, d.opset = d.shape(2, 3, 4, 4, 4, 5), d.pick(13, 19)
    scales = [d.pick(*[1] * 8, 1.2, 2), d.pick(1, 1, 2), *d.picks(len(shape) - 2, 1, 1, 0.6, 2, 3)]
    mappings = "half_pixel asymmetric align_corners pytorch_half_pixel tf_half_pixel_for_nn"
    attributes = {
        "mode": d.pick("nearest", "linear", "cubic"),
        "coordinate_transformation_mode": d.pick(None, *mappings.split(), "tf_crop_and_resize"),
        "nearest_mode": d.pick(None, "floor", "ceil", "round_prefer_ceil"),
        "cubic_coeff_a": d.number(),
        "extrapolation_value": d.number(),
        "exclude_outside": d.pick(None, None, None, 1),
    }
    x, skipped = d.rows(shape), 0
    if d.opset == 19:
        skipped = d.pick(0, 1)
        attributes["antialias"] = d.pick(None, None, 1)
        attributes["axes"] = [*range(1, len(shape))] if skipped else None
        attributes["keep_aspect_ratio_policy"] = d.pick(None, None, None, "not_smaller")
    sizes = [max(int(n * scale), 1) for n, scale in zip(shape, scales, strict=True)]
    sized = ints(*sizes[1:]) if skipped else d.with_batch(x, *sizes[1:])
    region = np.float32(np.repeat([0.3, 0.9], len(shape) - skipped))
    return x, region, *d.pick([np.float32(scales[skipped:])], ["", sized]), attributes


@draws("Upsample")
def _upsample(d):
    shape, d.opset = d.shape(2, 3, 4, 4), 9
    scales = np.float32([d.pick(1, 1, 1, 1.2), *d.picks(len(shape) - 1, 1, 1, 2)])
    return d.rows(shape), scales, {"mode": d.pick("nearest", "linear")}


@draws(
    """DynamicQuantizeMatMul FusedMatMul MatMul MatMulInteger MatMulInteger16 MatMulIntegerToFloat
    QLinearMatMul TransposeMatMul"""
)
def _matrix_product(d):
    left = d.shape()
    stacked = [*d.narrower(left[:-2]), left[-1], d.pick(2, 3)]
    right = d.pick(stacked, stacked, stacked[-2:], left[-1:])
    if d.op == "DynamicQuantizeMatMul":
        return d.rows(left), *d.quantised(d.fixed(right, "uint8")), {}
    whole = "Integer" in d.op or d.op == "QLinearMatMul"
    dtype = "int16" if d.op.endswith("16") else "uint8" if whole else "float32"
    a, b = d.either(left, dtype), d.either(right, dtype)
    if d.op == "QLinearMatMul":
        return *d.quantised(a), *d.quantised(b), *d.scaling(), {}
    if d.op == "MatMulIntegerToFloat":
        return a, b, d.scaling()[0], d.scaling()[0], {}
    flags = ["transA", "transB", *["transBatchA", "transBatchB"] * (d.op == "FusedMatMul")]
    fused = {name: d.pick(None, None, d.flag()) for name in flags} | {"alpha": d.number()}
    return a, b, fused if d.op in ("FusedMatMul", "TransposeMatMul") else {}


@draws("MatMulNBits")
def _four_bit_product(d):
    attributes = {"K": 32, "N": 2, "bits": 4, "block_size": 32, "accuracy_level": d.pick(0, 4)}
    x = d.rows([*d.shape(1, 2), 32])
    return x, d.fixed([2, 1, 16], "uint8"), d.fixed([2]), attributes


@draws("FusedGemm Gemm QGemm")
def _gemm(d):
    (m, k, n), dtype = d.picks(3, 2, 2, 3, 4), "uint8" if d.op == "QGemm" else "float32"
    attributes = {"transA": d.flag(), "transB": d.flag(), "alpha": d.number()}
    a = d.either([k, m] if attributes["transA"] else [m, k], dtype)
    b = d.either([n, k] if attributes["transB"] else [k, n], dtype)
    if d.op == "QGemm":
        return *d.quantised(a), *d.quantised(b), attributes
    attributes |= {"beta": d.number(), "activation": "Relu" if d.domain else None}
    return a, b, d.pick("", d.either(d.narrower([m, n]))), attributes


@draws("Einsum")
def _einsum(d):
    lengths = dict(zip("abc.", d.picks(4, 2, 2, 3), strict=True))
    terms = [d.pick("", ".") + "".join(d.picks(d.pick(1, 2, 3), *"abc")) for _ in range(2)]
    letters = d.rng.permutation(sorted(set("".join(terms))))
    result = "".join(each for each in letters if each == "." or d.pick(True, True, False))
    equation = (",".join(terms) + d.pick("", *[f"->{result}"] * 5)).replace(".", "...")
    return *(d.either([lengths[each] for each in term]) for term in terms), {"equation": equation}


@draws("Attention MultiHeadAttention QAttention")
def _attention(d):
    shape, heads = [d.pick(2, 4), d.pick(2, 3), 4], d.pick(1, 2)
    if not d.domain:
        mask = d.either(d.narrower([shape[0], heads, shape[1], shape[1]]))
        attributes = {"q_num_heads": heads, "kv_num_heads": heads, "is_causal": d.flag()}
        attributes |= {"scale": d.number(), "softcap": d.number()}
        return d.rows(shape), d.either(shape), d.either(shape), d.pick("", mask), attributes
    attributes = {"num_heads": heads, "scale": d.number(), "unidirectional": d.flag()}
    if d.op == "MultiHeadAttention":
        return d.rows(shape), d.either(shape), d.either(shape), attributes
    if d.op == "Attention":
        return d.rows(shape), d.either([4, 12]), d.fixed([12]), attributes
    stored = d.fixed([4, 12], "uint8"), d.fixed([12]), d.scaling()[0], d.scaling()[0]
    return d.rows(shape, "uint8"), *stored, attributes
