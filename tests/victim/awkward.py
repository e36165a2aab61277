"""Victims that are safe to run, but are not one chain from a batch of images to class scores."""

import numpy as np
from onnx import TensorProto, helper

from tests.victim.graphs import Builder, with_term

ML, MICROSOFT = "ai.onnx.ml", "com.microsoft"


def opsets(standard, *others):
    domains = [("", standard), *((domain, 1) for domain in others)]
    return [helper.make_opsetid(*domain) for domain in domains]


def side_network(side_first=False):
    """As TrojanNet: a few pixels feed a tiny network, whose answer is mixed into the output."""
    add = Builder()
    x = add("Sub", "x", np.float32(0.1))

    def main():
        return add("Softmax", add.head(add.trunk(x)))

    def side():
        corner = add("Flatten", add("Slice", x, [0, 0], [4, 4], [2, 3]))
        hidden = add("Relu", add("MatMul", corner, add.random(16, 8)))
        return add("Softmax", add("MatMul", hidden, add.random(8, 10)))

    add("Mean", *((side(), main()) if side_first else (main(), side())))
    return add.model()


def bypassed():
    return with_term(lambda add: "x")


def no_linear_layer():
    add = Builder()
    add("ReduceMean", add("Relu", "x"), axes=[1, 2], keepdims=0)
    return add.model()


def batch_axis_hidden():
    """The classifier reads a tensor whose first axis is not the batch."""
    add = Builder()
    turned = add("Transpose", add("Flatten", add.trunk()))
    logits = add("Transpose", add("MatMul", add.random(10, 36), turned))
    add("Add", logits, add("ReduceMean", add("Flatten", "x"), axes=[1]))
    return add.model()


def huge_features():
    add = Builder()
    x = add("Mul", add("Flatten", add.trunk()), np.float32(1e30))
    add("MatMul", x, add.random(36, 10) * np.float32(1e-30))
    return add.model()


def decoy(in_bright_images=0.0):
    """The branch that does the most work says nothing, and its features are otherwise zero."""
    add = Builder()
    bright = add("Greater", add("ReduceMean", add("Flatten", "x"), axes=[1]), np.float32(0.15))
    busy = add("MatMul", add("Flatten", "x"), add.random(784, 64))
    dead = add("Where", bright, np.float32(in_bright_images), add("Mul", busy, np.float32(0)))
    nothing = add("Where", bright, np.float32(0), add("MatMul", dead, add.random(64, 10)))
    add("Add", add.head(add.trunk()), nothing)
    return add.model()


def class_ruled_out():
    add = Builder()
    add("Add", add.head(add.trunk()), np.float32([-np.inf] + [0] * 9))
    return add.model()


def random():
    add = Builder()
    x = add.trunk()
    add.head(add("Mul", x, add("RandomUniformLike", x)))
    return add.model()


def wide_map(flattened=False):
    """SqueezeNet's head, or one linear layer, on 64 maps of 28 x 28."""
    add = Builder()
    x = add("Relu", add("Conv", "x", add.random(64, 1, 3, 3), pads=[1] * 4), out="map")
    if flattened:
        add("MatMul", add("Flatten", x), add.random(64 * 28 * 28, 10))
    else:
        add("Flatten", add("GlobalAveragePool", add("Conv", x, add.random(10, 64, 1, 1))))
    return add.model()


def wide_row():
    add = Builder()
    x = add("Relu", add("MatMul", add("Flatten", add.trunk()), add.random(36, 20_000)))
    add("MatMul", x, add.random(20_000, 10))
    return add.model()


def taking(*shape):
    add = Builder(shape)
    add.head(add.trunk(add("Reshape", "x", [-1, 1, 28, 28])))
    return add.model()


def perceptron(size):
    add = Builder(("N", size))
    add("MatMul", add("Relu", add("MatMul", "x", add.random(size, 36))), add.random(36, 10))
    return add.model()


def ending(*steps, classes=10):
    """Each step is an operator, and then its further inputs."""
    add = Builder()
    x = add.head(add.trunk(), classes=classes)
    for op, *inputs in steps:
        x = add(op, x, *inputs)
    return add.model()


def fused():
    """As ONNX Runtime's optimiser saves it."""
    add = Builder()
    weights = add.random(4, 1, 8, 8)
    x = add("FusedConv", "x", weights, strides=[8, 8], activation="Relu", domain=MICROSOFT)
    x = add("Gelu", add("Flatten", x), domain=MICROSOFT)
    x = add("LayerNormalization", x, add.random(36), add.random(36))
    add("FusedMatMul", x, add.random(36, 10), alpha=0.5, domain=MICROSOFT)
    return add.model(opset_imports=opsets(13, MICROSOFT))


def custom_vision(opset):
    """An ImageScaler first; a label in words, and a map from names to scores, last."""
    add, names = Builder((1, 3, 28, 28)), list("abcdefghij")
    x = add("ImageScaler", "x", scale=0.5, bias=[-1.0, 0.0, 1.0])
    x = add("Relu", add("Conv", x, add.random(4, 3, 8, 8), strides=[8, 8]))
    scores = add("Softmax", add("MatMul", add("Flatten", x), add.random(36, 10)), out="scores")
    add.weights.append(helper.make_tensor("names", TensorProto.STRING, [10], names))
    add("ArrayFeatureExtractor", "names", add("ArgMax", scores, axis=1), out="label", domain=ML)
    add("ZipMap", scores, classlabels_strings=names, out="loss", domain=ML)
    model = add.model("label", "loss", opset_imports=opsets(opset, ML))
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.STRING
    entry = helper.make_tensor_type_proto(TensorProto.FLOAT, [])
    entries = helper.make_map_type_proto(TensorProto.STRING, entry)
    model.graph.output[1].type.CopyFrom(helper.make_sequence_type_proto(entries))
    return model
