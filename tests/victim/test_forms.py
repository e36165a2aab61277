from functools import cache

import numpy as np
import onnx
import pytest

from cleann_backend.victim import Session, check_half, load_victim, split
from cleann_backend.victim.cutting.taps import with_taps
from tests.victim import networks
from tests.victim.forms import FORMS
from tests.victim.graphs import noise


@pytest.fixture(scope="module")
def victim(form):
    @cache
    def halves(name):
        graph = load_victim(form(name).source, trust=True, example_shape=(1, 28, 28))
        shape = [28 if size == -1 else size for size in graph.input.shape]
        return split(graph, noise(1, shape, graph.input.dtype))

    return halves


@pytest.mark.parametrize("name", FORMS)
def test_halves_give_the_victims_own_answers_at_any_batch_size(name, form, victim):
    spec, made = victim(name).spec, form(name)
    front, back = Session(victim(name).front, 1), Session(victim(name).back, 1)
    batch = noise(11, spec.input.shape, spec.input.dtype)
    expected = made.reference(batch)
    for rows in (1, 2, 11):
        (features,) = front(batch[:rows])
        (output,) = back(features)
        assert (features.dtype, features.shape) == (np.float32, (rows, *spec.features.shape))
        assert (spec.tapped or features.shape[1]) == made.features
        assert (output.dtype, output.shape) == (expected.dtype, expected[:rows].shape)
        np.testing.assert_allclose(output, expected[:rows], atol=made.tolerance)
    assert (spec.image_shape, spec.classes) == ((1, 28, 28), 10)
    assert (spec.output.dtype, spec.output.shape) == (expected.dtype.name, expected.shape[1:])
    assert (front.fixed_batch is not None) == made.stepwise


@pytest.mark.parametrize("name", FORMS)
def test_halves_are_standard_onnx_and_pass_the_check_on_stored_halves(name, victim):
    for half in victim(name).front, victim(name).back:
        onnx.checker.check_model(half, full_check=True)
        check_half(half)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_has_middle_layers_to_tap(name, victim):
    batch = noise(3, victim(name).spec.input.shape, victim(name).spec.input.dtype)
    _, layers = Session(with_taps(victim(name), batch).front, 1)(batch)
    spec = victim(name).spec
    assert spec.tapped is None or spec.free_axes
    # Each of one or two layers is at unit length.
    assert np.square(layers).sum(axis=1).round(3).tolist() in ([1] * 3, [2] * 3)


def test_keras_names_layout_and_softmax_are_kept(victim):
    spec = victim("keras").spec
    assert (spec.input.name, spec.layout) == ("serving_default_input:0", "NHWC")
    assert (spec.output.name, spec.probabilities) == ("StatefulPartitionedCall:0", True)
    assert not victim("model_zoo").spec.probabilities


def test_a_free_size_is_fixed_by_the_samples(form):
    graph = load_victim(form("traced_free_size").source)
    spec = split(graph, noise(2, (1, 40, 24))).spec
    assert graph.image_shape == (1, -1, -1)
    assert (spec.free_size, spec.input.shape) == (True, (1, 40, 24))


def test_weights_in_a_side_file_end_up_in_the_halves(form, victim):
    side_file = form("dynamo_residual_of_one").source.with_suffix(".onnx.data")
    assert len(victim("dynamo_residual_of_one").front) > side_file.stat().st_size > 10_000


def test_the_exporters_local_paths_are_stripped(form, victim):
    path, halves = networks.__file__.encode(), victim("dynamo_residual_of_one")
    assert path in form("dynamo_residual_of_one").source.read_bytes()
    assert path not in halves.front + halves.back
