from contextlib import closing

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from cleann_backend import Shield, Verdict
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.repository import export
from cleann_backend.triton.server import Server
from tests.shield.victims import DICTIONARY
from tests.victim.graphs import run_alone


def in_int8(path):
    """With its input and its probabilities quantised, as a TFLite model's are."""
    model = onnx.load(path)
    graph = model.graph
    source, scores = graph.input[0], graph.output[0]
    graph.node.insert(0, helper.make_node("DequantizeLinear", ["q", "step", "zero"], [source.name]))
    graph.node.append(helper.make_node("Softmax", [scores.name], ["odds"], axis=1))
    graph.node.append(helper.make_node("QuantizeLinear", ["odds", "step", "zero"], ["scores"]))
    for name, value in ("step", np.float32(1 / 255)), ("zero", np.int8(-128)):
        graph.initializer.append(numpy_helper.from_array(np.array(value), name))
    for value, name in (source, "q"), (scores, "scores"):
        value.name, value.type.tensor_type.elem_type = name, TensorProto.INT8
    return model


def test_a_fully_quantised_victim_is_shielded_in_its_own_type(victim_path, digits, tmp_path):
    model = in_int8(victim_path)
    shield = Shield.fit(model, digits.fit[:150], DICTIONARY)
    shield.save(tmp_path / "shield")
    export(tmp_path / "shield", tmp_path / "models", "digits")
    clean, triggered = shield.prepare(digits.clean[:20]), shield.prepare(digits.triggered[:10])
    with (
        Server(tmp_path / "models") as server,
        closing(RemoteShield(f"grpc://{server.grpc_address}/digits")) as remote,
    ):
        kept, stopped = remote.predict(clean), remote.predict(triggered)
    assert kept.output.dtype == np.int8 and np.mean(kept.label == digits.labels[:20]) >= 0.9
    np.testing.assert_array_equal(kept.output, run_alone(model.SerializeToString(), clean))
    assert Verdict.CLEAN not in stopped.verdict and stopped.changed.mean() >= 0.8
