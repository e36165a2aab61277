import numpy as np
import pytest

from cleann_backend.errors import InputError
from cleann_backend.victim import Session, VictimOptions, cut_points, load_victim, split
from tests.victim.graphs import Builder, noise, plain, run_alone


def split_model(model, **settings):
    options = VictimOptions(**settings)
    return split(load_victim(model, options), noise(3), options)


def residual():
    add = Builder()
    x = add.trunk()
    inner = add("Relu", add("Conv", x, add.random(4, 4, 1, 1)), out="inner")
    add.head(add("Add", x, inner, out="joined"))
    return add.model()


def two_heads():
    add = Builder()
    x = add.trunk()
    return add.model(add.head(x, "colour", classes=3), add.head(x, "shape"))


def test_cut_points_come_in_order_and_leave_out_what_is_bypassed():
    points = cut_points(residual(), noise(1))
    assert [point.op_type for point in points] == ["Conv", "Relu", "MaxPool", "Add", "Flatten"]
    assert [point.shape for point in points[-2:]] == [(4, 3, 3), (36,)]


def test_a_tensor_whose_first_axis_is_not_the_batch_is_no_cut_point():
    add = Builder()
    turned = add("Transpose", add.trunk(), perm=[1, 0, 2, 3], out="turned")
    add.head(add("Transpose", turned, perm=[1, 0, 2, 3], out="back"))
    names = {point.name for point in cut_points(add.model(), noise(1))}
    assert "back" in names and "turned" not in names


def test_a_named_split_gives_flat_features_and_the_same_answers():
    victim = split_model(plain(), split_at="early")
    (features,) = Session(victim.front)(noise(5))
    assert features.shape == (5, 4 * 7 * 7)
    expected = run_alone(plain().SerializeToString(), noise(5))
    np.testing.assert_allclose(Session(victim.back)(features)[0], expected, atol=1e-5)


def test_a_transformer_splits_between_its_blocks(form):
    made = form("dynamo_transformer")
    graph = load_victim(made.source)
    middle = [p for p in cut_points(graph.model, noise(1)) if p.shape == (17, 16)][-4]
    victim = split(graph, noise(2), VictimOptions(split_at=middle.name))
    (output,) = Session(victim.back)(Session(victim.front)(noise(7))[0])
    assert b"Softmax" in victim.back
    np.testing.assert_allclose(output, made.reference(noise(7)), atol=1e-4)


@pytest.mark.parametrize("name", ["inner", "nowhere"])
def test_a_bad_split_gets_the_list_of_good_ones(name):
    with pytest.raises(InputError, match=rf"(?s)at '{name}'.*joined  \(Add, \[4, 3, 3\]\)"):
        split_model(residual(), split_at=name)


def test_two_sets_of_scores_need_a_choice():
    with pytest.raises(InputError, match=r"set victim\.output.*'colour'.*'shape'"):
        split_model(two_heads())
    with pytest.raises(InputError, match=r"'size'.*'colour'.*'shape'"):
        split_model(two_heads(), output="size")
    assert split_model(two_heads(), output="colour").spec.classes == 3


def test_a_feature_map_is_not_class_scores():
    add = Builder()
    with pytest.raises(InputError, match="no output of the victim is float class scores"):
        split_model(add.model(add.trunk()))


def test_one_image_never_sways_the_answer_for_another():
    add = Builder()
    x = add.trunk()
    add.head(add("Sub", x, add("ReduceMean", x)))
    victim = split_model(add.model())
    (together,) = Session(victim.back)(Session(victim.front)(noise(6))[0])
    alone = run_alone(add.model().SerializeToString(), noise(6))
    np.testing.assert_allclose(together, alone, atol=1e-5)


def test_a_victim_that_answers_nan_is_refused():
    add = Builder()
    add("Sqrt", add.head(add.trunk()))
    with pytest.raises(InputError, match="NaN"):
        split_model(add.model())


def test_samples_of_the_wrong_form_are_refused():
    graph = load_victim(plain())
    for samples in noise(2, (1, 32, 32)), noise(2, dtype="float64"), noise(0), noise(2, (784,)):
        with pytest.raises(InputError, match=r"takes float32 inputs of \[1, 28, 28\]"):
            split(graph, samples)


def test_splitting_is_repeatable_and_leaves_the_callers_model_alone():
    model = plain()
    model.doc_string = "mine"
    before = model.SerializeToString()
    assert split_model(model) == split_model(model)
    assert model.SerializeToString() == before
