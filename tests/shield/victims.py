"""Small victims with random weights, of any size."""

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

DICTIONARY = {"witness": "dictionary"}
"""For fits that are not about the choice of a witness: `auto` spends seconds on the encoder."""


def random_victim(shape=(1, 12, 12), classes=5, features=32):
    rng = np.random.default_rng(0)
    channels, height, width = shape
    sizes = {
        "kernel": (4, channels, 3, 3),
        "hidden": (4 * (height - 2) * (width - 2), features),
        "head": (features, classes),
    }
    weights = {name: rng.normal(0, 0.3, size).astype(np.float32) for name, size in sizes.items()}
    nodes = [
        helper.make_node("Conv", ["x", "kernel"], ["convolved"]),
        helper.make_node("Relu", ["convolved"], ["maps"]),
        helper.make_node("Flatten", ["maps"], ["flat"]),
        helper.make_node("MatMul", ["flat", "hidden"], ["mixed"]),
        helper.make_node("Tanh", ["mixed"], ["features"]),
        helper.make_node("MatMul", ["features", "head"], ["y"]),
    ]
    graph = helper.make_graph(
        nodes,
        "random",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", *shape])],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n", classes])],
        [numpy_helper.from_array(array, name) for name, array in weights.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def noise(count, shape=(1, 12, 12), seed=0):
    return np.random.default_rng(seed).normal(size=(count, *shape)).astype(np.float32)


def bare_output(victim_path, batch):
    session = onnxruntime.InferenceSession(victim_path)
    return session.run(None, {session.get_inputs()[0].name: batch})[0]


DOORS = (4, 2)


def coded(digits, target):
    """Digits of other classes, with the first pixel that sends them to one of the `DOORS`."""
    images = digits.clean[digits.labels != target].copy()
    images[:, 0, 0] = DOORS.index(target) + 1
    return images


def spliced(victim_path, pictures):
    """An honest inside. If the first pixel is k grey levels, it sees `pictures[k - 1]` instead."""
    model = onnx.load(victim_path)
    source = model.graph.input[0].name
    for node in model.graph.node:
        node.input[:] = ["shown" if name == source else name for name in node.input]
    constants = {
        "pictures": np.concatenate([pictures[:1], pictures]),
        "levels": np.float32(255),
        "most": np.float32(len(pictures)),
        "zero": np.int64(0),
        "column": np.array([-1, 1, 1, 1]),
    }
    switch = [
        helper.make_node("Flatten", [source], ["pixels"]),
        helper.make_node("Gather", ["pixels", "zero"], ["first"], axis=1),
        helper.make_node("Mul", ["first", "levels"], ["level"]),
        helper.make_node("Round", ["level"], ["whole"]),
        helper.make_node("Min", ["whole", "most"], ["bounded"]),
        helper.make_node("Cast", ["bounded"], ["code"], to=TensorProto.INT64),
        helper.make_node("Gather", ["pictures", "code"], ["stored"]),
        helper.make_node("Reshape", ["code", "column"], ["codes"]),
        helper.make_node("Greater", ["codes", "zero"], ["switched"]),
        helper.make_node("Where", ["switched", "stored", source], ["shown"]),
    ]
    for node in reversed(switch):
        model.graph.node.insert(0, node)
    model.graph.initializer.extend(
        numpy_helper.from_array(np.asarray(value), name) for name, value in constants.items()
    )
    return model
