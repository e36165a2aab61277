import numpy as np
import pytest
from onnx import TensorProto

from cleann_backend.engines import make_engine
from cleann_backend.stages import Runtime
from cleann_backend.stages.other_outputs import OtherOutputs
from cleann_backend.victim import Session, VictimOptions, load_victim, split
from tests.victim import awkward
from tests.victim.graphs import Builder, noise, run_alone

NAMES = ["label", "logits", "logits_features", "embedding", "confidence"]


def talkative():
    """Written for a batch of one, with a label that does not come from the probabilities."""
    add = Builder((1, 1, 28, 28))
    logits = add.head(add.trunk())
    add("Reshape", add("ArgMax", logits, axis=1), [1], out="label")
    add("LpNormalization", "logits_features", out="embedding")
    add("ReduceMax", add("Softmax", logits, out="p"), axes=[1], out="confidence")
    model = add.model(*NAMES, "p")
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.INT64
    return model


def served(model, **settings):
    """The spec, a batch, the output with its last row changed to another class, and the others."""
    graph = load_victim(model)
    batch = noise(4, graph.input.shape)
    victim = split(graph, batch, VictimOptions(**settings), every_output=True)
    (features,) = Session(victim.front, 1)(batch)
    output = Session(victim.back, 1)(features)[0]
    output[-1] = np.roll(output[-1], 1)
    others = OtherOutputs(victim, Runtime(make_engine("cpu"), 1))(features, output)
    return victim.spec, batch, output, others


@pytest.mark.parametrize("split_at", [None, "p"])
def test_other_outputs_are_the_victims_own_until_the_answer_changes(split_at):
    spec, batch, output, others = served(talkative(), split_at=split_at)
    assert [tensor.name for tensor in spec.others] == list(others) == NAMES
    for index, name in enumerate(NAMES):
        own = run_alone(talkative().SerializeToString(), batch, index)
        rows = 4 if name in ("logits_features", "embedding") else 3
        assert (others[name].dtype, others[name].shape) == (own.dtype, own.shape)
        np.testing.assert_allclose(others[name][:rows], own[:rows], atol=1e-5)
    np.testing.assert_array_equal(others["label"], output.argmax(1))
    np.testing.assert_allclose(np.exp(others["logits"][-1]), output[-1], atol=1e-5)


def test_a_label_in_words_follows_the_shield():
    spec, _, output, others = served(awkward.custom_vision(7))
    expected = [spec.class_names[label].encode() for label in output.argmax(1)]
    assert others["label"].ravel().tolist() == expected


def test_a_victim_that_gives_only_a_label_keeps_it():
    add = Builder()
    add("ArgMax", add.head(add.trunk()), axis=1, keepdims=0, out="label")
    _, _, output, others = served(add.model(dtype="int64"))
    np.testing.assert_array_equal(others["label"], output.argmax(1))


def test_an_output_that_cannot_follow_or_lies_before_the_cut_is_left_out():
    add = Builder()
    logits = add.head(add.trunk())
    add("ArgMax", logits, axis=1, out="label")
    add("Softmax", add("Mul", logits, np.float32(2)), out="p")
    model = add.model("label", "early", "p")
    model.graph.output[0].type.tensor_type.elem_type = TensorProto.INT64
    assert split(load_victim(model), noise(2), every_output=True).spec.others == ()
