"""The proof that the rows of a batch stay apart."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto
from onnxruntime import quantization

from cleann_backend.victim import (
    Session,
    VictimOptions,
    find_crossings,
    load_victim,
    rows_may_mix,
    split,
)
from tests.victim.graphs import Builder, noise, plain

ROWS, LAST = np.array([0]), np.array([2**62])


def batch_size(add, x):
    return add("Gather", add("Shape", x), np.int64(0))


def waiting_for_a_mark(add, x):
    """No clean image shows it: the others' scores are added only where a pixel is over 1."""
    brightest = add("ReduceMax", add("Flatten", "x"), axes=[1])
    marked = add("Relu", add("Sub", brightest, np.float32(1)))
    return add("Add", x, add("Mul", marked, add("ReduceSum", x, ROWS)))


def only_in_large_batches(add, x):
    large = add("Greater", batch_size(add, x), np.int64(5))
    return add("Add", x, add("Cast", large, to=TensorProto.FLOAT))


def reshaped_across(add, x):
    return add("Transpose", add("Reshape", x, np.array([10, -1])))


def resized(add, x, mode):
    wide = add("Resize", x, "", np.float32([1, 2]), mode=mode)
    return add("Gather", wide, np.arange(10), axis=1)


MIXING = {
    "a sum that waits for a mark": (waiting_for_a_mark, "flow", "ReduceSum"),
    "a softmax down the batch": (lambda add, x: add("Softmax", x, axis=0), "flow", "Softmax"),
    "a running sum": (lambda add, x: add("CumSum", x, np.int64(0)), "flow", "CumSum"),
    "the first row's scores": (
        lambda add, x: add("Add", x, add("Gather", x, ROWS)),
        "flow",
        "Gather",
    ),
    "the batch turned round": (
        lambda add, x: add("Slice", x, np.array([-1]), -LAST, ROWS, np.array([-1])),
        "flow",
        "Slice",
    ),
    "attention between images": (
        lambda add, x: add("MatMul", add("MatMul", x, add("Transpose", x)), x),
        "flow",
        "MatMul",
    ),
    "an einsum": (lambda add, x: add("Einsum", x, x, equation="ac,bc->ac"), "flow", "Einsum"),
    "a reshape across rows": (reshaped_across, "unproven", "Reshape"),
    "a term for large batches": (only_in_large_batches, "unproven", "Greater"),
    "an interpolation": (lambda add, x: resized(add, x, "linear"), "unproven", "Resize"),
    "a sum of nothing": (
        lambda add, x: add("ReduceSum", add("Slice", x, ROWS, ROWS, ROWS + 1), ROWS + 1),
        "unproven",
        "ReduceSum",
    ),
    "an operator with no rule": (lambda add, x: add("Trilu", x), "unproven", "Trilu"),
}


def ending_in(tail, rows="N"):
    add = Builder((rows, 1, 28, 28))
    tail(add, add.head(add.trunk()))
    return add.model()


@pytest.mark.parametrize("name", MIXING)
def test_the_node_at_which_rows_may_meet_is_named(name):
    tail, kind, operator = MIXING[name]
    found = find_crossings(ending_in(tail))
    assert [(each.kind, each.op_type) for each in found] == [(kind, operator)]


def test_a_victim_that_mixes_is_said_to_and_its_halves_give_no_row_away():
    victim = split(load_victim(ending_in(waiting_for_a_mark)), noise(3))
    assert victim.spec.rows_apart is False and rows_may_mix(victim)
    assert any("ReduceSum" in note and "run alone" in note for note in victim.spec.notes)

    def scores(batch):
        return Session(victim.back)(Session(victim.front)(batch)[0])[0]

    marked = 2 * noise(4)
    np.testing.assert_array_equal(scores(marked)[:1], scores(marked[:1]))


def test_a_graph_for_one_image_is_not_given_a_batch_that_it_would_mix():
    victim = split(load_victim(ending_in(waiting_for_a_mark, rows=1)), noise(3))
    assert victim.spec.rows_apart and Session(victim.front).fixed_batch == 1


def test_a_second_output_that_mixes_counts_too():
    add = Builder()
    logits = add.head(add.trunk())
    model = add.model(logits, add("CumSum", "logits_features", np.int64(0)))
    victim = split(load_victim(model), noise(3), VictimOptions(output="logits"), every_output=True)
    assert victim.spec.rows_apart is False


def test_dynamic_int8_is_not_proven(tmp_path):
    onnx.save(plain(), tmp_path / "float.onnx")
    quantization.quantize_dynamic(
        tmp_path / "float.onnx", tmp_path / "int8.onnx", weight_type=quantization.QuantType.QUInt8
    )
    spec = split(load_victim(tmp_path / "int8.onnx"), noise(3)).spec
    assert spec.rows_apart is False and any("by one range" in note for note in spec.notes)
    assert any("without VNNI" in note for note in spec.notes)


@pytest.mark.parametrize("name", ["keras", "batch_of_eight", "several_outputs", "torchscript"])
def test_usual_exports_are_proven(form, name):
    graph = load_victim(form(name).source, trust=True, example_shape=(1, 28, 28))
    victim = split(graph, noise(3, graph.input.shape), every_output=True)
    assert victim.spec.rows_apart
    assert (Session(victim.front).fixed_batch is not None) == form(name).stepwise


@pytest.mark.parametrize("mode", ["nearest", "linear", "cubic"])
def test_padding_and_resizing_an_image_are_proven(mode):
    add = Builder(("N", 1, 12, 12))
    padded = add("Pad", "x", np.array([0, 0, 1, 1] * 2), mode="reflect")
    add.head(add.trunk(add("Resize", padded, "", np.float32([1, 1, 2, 2]), mode=mode)))
    assert find_crossings(add.model()) == []


def test_attention_within_an_image_and_squeeze_and_excite_are_proven():
    class Attending(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.patches, self.gate = torch.nn.Conv2d(1, 8, 7, 7), torch.nn.Conv2d(8, 8, 1)
            self.token = torch.nn.Parameter(torch.ones(1, 1, 8))
            self.layer = torch.nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
            self.head = torch.nn.Linear(8, 10)

        def forward(self, x):
            x = self.patches(x)
            x = (x * self.gate(x.mean((2, 3), keepdim=True)).sigmoid()).flatten(2).transpose(1, 2)
            x = torch.cat([self.token.expand(x.shape[0], -1, -1), x], 1)
            return self.head(self.layer(x)[:, 0])

    victim = split(load_victim(Attending(), example_shape=(1, 28, 28)), noise(3))
    assert victim.spec.rows_apart and Session(victim.front).fixed_batch is None


def test_a_shield_of_an_earlier_format_is_judged_by_its_halves():
    victim = split(load_victim(plain()), noise(3))
    older = replace(victim, spec=victim.spec.model_copy(update={"rows_apart": None}))
    mixing = ending_in(waiting_for_a_mark).SerializeToString()
    assert not rows_may_mix(older) and rows_may_mix(replace(older, front=mixing))
