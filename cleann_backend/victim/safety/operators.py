"""Which operators a victim may use, and what is known about each."""

from onnx import NodeProto, defs

STANDARD_DOMAINS = ("", "ai.onnx")
MICROSOFT, ML = "com.microsoft", "ai.onnx.ml"

_EXTRAS = {
    "": "LayerNormalization SimplifiedLayerNormalization",
    MICROSOFT: """
        Attention BiasGelu DequantizeLinear DynamicQuantizeMatMul FastGelu FusedConv FusedGemm
        FusedMatMul Gelu MatMulInteger16 MatMulIntegerToFloat MatMulNBits MultiHeadAttention
        NhwcMaxPool QAttention QGemm QLinearAdd QLinearAveragePool QLinearConcat QLinearConv
        QLinearGlobalAveragePool QLinearLeakyRelu QLinearMul QLinearSigmoid QLinearSoftmax
        QLinearWhere QuantizeLinear QuickGelu SkipLayerNormalization
        SkipSimplifiedLayerNormalization TransposeMatMul
    """,
    ML: """
        ArrayFeatureExtractor Binarizer CategoryMapper Imputer LabelEncoder LinearClassifier
        LinearRegressor Normalizer Scaler
    """,
}
EXTRAS = {domain: frozenset(names.split()) for domain, names in _EXTRAS.items()}
"""Plain arithmetic that ONNX Runtime's optimiser, its quantiser or a converter writes.

They are listed by name, as their neighbours search, sample, walk trees or load binary code.
"""

_LINEAR = """
    Conv ConvInteger DynamicQuantizeMatMul Einsum FusedConv FusedGemm FusedMatMul Gemm
    LinearClassifier LinearRegressor MatMul MatMulInteger MatMulInteger16 MatMulIntegerToFloat
    MatMulNBits QGemm QLinearConv QLinearMatMul TransposeMatMul
"""
LINEAR = frozenset(_LINEAR.split())

SCALED_BY_THE_BATCH = frozenset({"DynamicQuantizeLinear", "DynamicQuantizeMatMul"})


def is_standard(node: NodeProto) -> bool:
    return node.domain in STANDARD_DOMAINS and defs.has(node.op_type)


def is_extra(node: NodeProto) -> bool:
    domain = "" if node.domain in STANDARD_DOMAINS else node.domain
    return node.op_type in EXTRAS.get(domain, ())
