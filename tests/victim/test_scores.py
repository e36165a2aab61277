"""Outputs that are not one float for each of several rival classes."""

import json

import numpy as np
import onnx
import pytest
from onnx import TensorProto

from cleann_backend import InputError
from cleann_backend.stages import forms
from cleann_backend.victim import VictimOptions, load_victim, split
from tests.victim import awkward
from tests.victim.graphs import Builder, noise, plain


def spec_of(source, **settings):
    options = VictimOptions(**settings)
    return split(load_victim(source, options), noise(4), options).spec


def normalised(add):
    add("LpNormalization", add.head(add.trunk()))


def normalised_by_hand_and_scaled(add):
    x = add.head(add.trunk())
    add("Mul", add("Div", x, add("ReduceL2", x, axes=[1])), np.float32(64))


def named(add):
    add.head(add.trunk(), out="image_embeds", classes=64)


def hidden_layer(add):
    add("Relu", add.head(add.trunk(), classes=512))


def residual_trunk(add):
    x = add("Conv", "x", add.random(6, 1, 4, 4), strides=[4, 4])
    for _ in range(2):
        x = add("Relu", add("Add", x, add("Conv", x, add.random(6, 6, 1, 1))))
    return add("Flatten", add("GlobalAveragePool", x))


def cosine_head(add):
    x = residual_trunk(add)
    add("Div", add("MatMul", x, add.random(6, 512)), add("ReduceL2", x, axes=[1]))


def squeezenets_head(add):
    x = add("Relu", add("Conv", add.trunk(), add.random(1000, 4, 1, 1)))
    add("Flatten", add("GlobalAveragePool", x))


def mean_of_heads(add):
    x = add.trunk()
    heads = [add("Unsqueeze", add.head(x, out=f"head{n}"), [1]) for n in range(3)]
    add("ReduceMean", add("Concat", *heads, axis=1), axes=[1], keepdims=0)


def probabilities_called_features(add):
    add("Softmax", add.head(add.trunk(), classes=64), out="features")


def logits_called_features(add):
    add.head(add.trunk(), out="features")


def built(ending):
    ending(add := Builder())
    return add.model()


@pytest.mark.parametrize(
    "ending", [normalised, normalised_by_hand_and_scaled, named, hidden_layer, residual_trunk]
)
def test_an_embedding_model_is_refused_unless_its_user_vouches_for_it(ending):
    with pytest.raises(InputError, match="is an embedding model, and not a classifier"):
        spec_of(built(ending))
    assert spec_of(built(ending), activation="none").classes > 1


@pytest.mark.parametrize(
    "ending",
    [
        cosine_head,
        squeezenets_head,
        mean_of_heads,
        probabilities_called_features,
        logits_called_features,
    ],
)
def test_a_classifier_that_resembles_one_is_not(ending):
    assert spec_of(built(ending)).classes > 1


def test_a_second_head_that_embeds_is_passed_over():
    add = Builder()
    x = add.trunk()
    outputs = add("LpNormalization", add.head(x, out="projected")), add.head(x)
    assert spec_of(add.model(*outputs)).output.name == "logits"


def with_config(folder, model, **config):
    onnx.save(model, folder / "model.onnx")
    (folder / "config.json").write_text(json.dumps(config))
    return folder / "model.onnx"


def test_a_regression_model_is_refused(tmp_path):
    with pytest.raises(InputError, match="is a regression model"):
        spec_of(with_config(tmp_path, plain(), problem_type="regression"))


def test_a_tagger_is_known_by_its_sigmoid_its_config_or_its_user(tmp_path):
    sigmoid = awkward.ending(("Sigmoid",))
    stated = with_config(tmp_path, plain(), problem_type="multi_label_classification")
    taggers = spec_of(sigmoid), spec_of(stated), spec_of(plain(), multi_label=True)
    others = spec_of(plain()), spec_of(sigmoid, multi_label=False)
    assert [spec.gives_tags for spec in (*taggers, *others)] == [True] * 3 + [False] * 2


def quantised(*steps, dtype="uint8", step=1 / 256, zero=0, classes=10):
    last = ("QuantizeLinear", np.float32(step), np.array(zero, dtype))
    model = awkward.ending(*steps, last, ("Identity",), classes=classes)
    model.graph.output[0].type.tensor_type.elem_type = getattr(TensorProto, dtype.upper())
    return model


GUESS = np.float32([0, -1, -2, *[-9] * 7])


@pytest.mark.parametrize(
    ("model", "on", "off"),
    [
        (plain(), [9, 0.5, 2], -3),
        (awkward.ending(("Sigmoid",)), [1, 0.6, 0.9], 0.1),
        (quantised(("Sigmoid",)), [255, 150, 230], 20),
    ],
)
def test_a_tagger_loses_the_disputed_tag_and_no_other(model, on, off):
    spec = spec_of(model, multi_label=True)
    own = np.array([*on[:1], off, *on[1:], *[off] * 6], spec.output.dtype)
    blocked = forms.blocked_output(own, GUESS, 0, spec)
    assert blocked[0] < off and blocked[1:].tolist() == own[1:].tolist()
    repair = np.array([on[1], on[0], *[off] * 8], spec.output.dtype)
    repaired = forms.repaired_output(own, repair, 0, spec)
    assert np.flatnonzero(repaired > off).tolist() == [1, 2, 3]
    assert blocked.dtype == repaired.dtype == own.dtype


@pytest.mark.parametrize("model", [awkward.ending(("Sigmoid",)), quantised(("Sigmoid",))])
def test_a_tagger_with_no_tag_left_still_names_another_class(model):
    spec = spec_of(model)
    blocked = forms.blocked_output(np.eye(10, dtype=spec.output.dtype)[0], GUESS, 0, spec)
    assert blocked.argmax() == 1 and forms.to_raw_scores(blocked[None], spec).max() < 0


@pytest.mark.parametrize(
    ("steps", "form"),
    [
        ([("Softmax",)], {}),
        ([("Softmax",)], {"dtype": "int8", "zero": -128}),
        ([("Softmax",)], {"classes": 1000}),
        ([], {"dtype": "int8", "step": 0.05, "zero": -100}),
    ],
)
def test_integer_scores_are_read_and_written_by_their_step(steps, form):
    spec = spec_of(quantised(*steps, **form))
    assert spec.probabilities == bool(steps)
    guess = np.pad(GUESS, (0, spec.classes - 10), constant_values=-20)
    blocked = forms.blocked_output(np.zeros(spec.classes), guess, 0, spec)
    assert blocked.dtype == form.get("dtype", "uint8")
    np.testing.assert_allclose(forms.to_logits(blocked[None], spec)[0, 1:3], [0, -1], atol=0.05)
    flat = forms.blocked_output(blocked, np.zeros(spec.classes, np.float32), 0, spec)
    assert forms.to_labels(flat[None], spec) == 1


def test_a_label_in_eight_bits_is_not_taken_for_scores():
    add = Builder()
    add("Cast", add("ArgMax", add.head(add.trunk()), axis=1), to=TensorProto.UINT8)
    assert spec_of(add.model(dtype="uint8")).output.name == "logits"
