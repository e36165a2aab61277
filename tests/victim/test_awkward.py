import numpy as np
import onnx
import pytest
from onnx import TensorProto, ValueInfoProto
from onnxruntime import InferenceSession, quantization

from cleann_backend.errors import InputError
from cleann_backend.images import Preprocess, to_input
from cleann_backend.stages import forms
from cleann_backend.victim import Session, VictimOptions, check_half, load_victim, split
from cleann_backend.victim.cutting.taps import with_taps
from tests.victim import awkward
from tests.victim.graphs import Builder, noise, plain, run_alone


def opened(model, example=None, **settings):
    options = VictimOptions(**settings)
    graph = load_victim(model, options, example_shape=example)
    samples = noise(3, [28 if size < 0 else size for size in graph.input.shape])
    return with_taps(split(graph, samples, options), samples)


def answers(victim, rows=7):
    """An input, and the features, layers and output for it."""
    batch = noise(rows, victim.spec.input.shape)
    features, layers = Session(victim.front, 1)(batch)
    (output,) = Session(victim.back, 1)(features)
    return batch, forms.to_features(features, victim.spec), layers, output


def assert_faithful(victim, model, output=0, tolerance=1e-4):
    batch, _, layers, found = answers(victim)
    own = run_alone(model.SerializeToString(), batch, output)
    assert found.shape == own.shape and np.isfinite(layers).all()
    np.testing.assert_allclose(found, own, atol=tolerance, rtol=1e-4)


@pytest.mark.parametrize(
    "model", [awkward.side_network(), awkward.side_network(side_first=True), awkward.bypassed()]
)
def test_a_side_branch_leaves_the_main_ones_features_in_view(model):
    victim = opened(model)
    assert_faithful(victim, model)
    batch, features, _, _ = answers(victim)
    model.graph.output.append(ValueInfoProto(name="logits_features"))
    np.testing.assert_allclose(features, run_alone(model.SerializeToString(), batch, 1), atol=1e-5)
    assert "main branch, at 'logits_features'" in victim.spec.notes[0]


def test_the_middle_layers_are_the_main_branchs_too():
    add = Builder()
    add.head(add.trunk(add("Sub", "x", np.float32(0.1))))
    alone, beside = (answers(opened(m))[2] for m in (add.model(), awkward.side_network()))
    np.testing.assert_allclose(beside, alone, atol=1e-5)


@pytest.mark.parametrize(
    "make", [awkward.no_linear_layer, awkward.batch_axis_hidden, awkward.huge_features]
)
def test_with_no_usable_features_the_output_stands_in(make):
    victim = opened(make())
    assert_faithful(victim, make())
    _, features, _, output = answers(victim)
    np.testing.assert_array_equal(features, output)
    assert "its output stands in" in victim.spec.notes[0]


def test_the_user_may_name_the_branch_or_the_output():
    assert opened(awkward.side_network(), split_at="early").spec.tapped == 4 * 7 * 7
    assert opened(plain(), split_at="logits").spec.tapped == 10


def test_a_victim_that_draws_random_numbers_is_shielded_with_a_warning():
    victim = opened(awkward.random())
    assert answers(victim)[3].shape == (7, 10) and "training mode" in victim.spec.notes[0]


def test_a_class_may_be_ruled_out():
    victim = opened(awkward.class_ruled_out())
    assert_faithful(victim, awkward.class_ruled_out())
    assert victim.spec.notes == ()


@pytest.mark.parametrize(
    ("model", "width"),
    [(awkward.wide_map(), 1024), (awkward.wide_map(True), 1024), (awkward.wide_row(), 6666)],
)
def test_wide_features_are_pooled_before_they_leave_the_front_half(model, width):
    victim = opened(model)
    assert_faithful(victim, model, tolerance=1e-3)
    assert (victim.spec.tapped, victim.spec.features.shape) == (width, (width + 10,))
    assert answers(victim)[2].shape[1] <= 8192 and "pooled" in victim.spec.notes[0]


@pytest.mark.parametrize(
    ("model", "example", "settings", "image"),
    [
        (awkward.taking("N", 28, 28), None, {}, (1, 28, 28)),
        (awkward.taking(1, 28, 28), None, {}, (1, 28, 28)),
        (awkward.taking("N", "H", "W"), None, {}, (1, 28, 28)),
        (awkward.taking("N", 784), (1, 14, 56), {}, (1, 28, 28)),
        (awkward.perceptron(784), (3, 100, 100), {}, (1, 28, 28)),
        (awkward.perceptron(784), (1, 14, 56), {}, (1, 14, 56)),
        (awkward.perceptron(192), None, {}, (3, 8, 8)),
        (awkward.perceptron(192), None, {"layout": "NCHW"}, (3, 8, 8)),
    ],
)
def test_an_input_of_fewer_axes_is_still_an_image(model, example, settings, image):
    victim = opened(model, example, **settings)
    spec, (channels, height, width) = victim.spec, image
    assert_faithful(victim, model)
    pixels = noise(2, (height, width, channels), "uint8")
    batch = to_input(pixels, Preprocess(scale=1), spec.input, spec.layout)
    planes = forms.to_planes(batch, spec)
    assert (spec.image_shape, batch.shape[1:]) == (image, spec.input.shape)
    assert spec.declared_shape == ((-1, -1) if spec.free_size else spec.input.shape)
    np.testing.assert_array_equal(planes, pixels.transpose(0, 3, 1, 2))
    np.testing.assert_array_equal(batch.ravel(), (planes if settings else pixels).ravel())
    np.testing.assert_array_equal(forms.from_planes(planes, spec), batch)


def test_a_victim_of_one_bare_image_gets_a_batch_axis_at_both_ends():
    add = Builder((28, 28, 1))
    add("Squeeze", add.head(add.trunk(add("Reshape", "x", [1, 1, 28, 28]))))
    victim, bare = opened(add.model()), InferenceSession(add.model().SerializeToString())
    batch, _, _, output = answers(victim)
    np.testing.assert_allclose(output, [bare.run(None, {"x": x})[0] for x in batch], atol=1e-5)
    assert (victim.spec.layout, len(victim.spec.notes)) == ("NHWC", 2)


@pytest.mark.parametrize(
    ("steps", "scores"),
    [
        ([("Sigmoid",)], [0, 0.49, 0.51, 1]),
        ([("Sigmoid",), ("Squeeze", [1])], [0, 0.49, 0.51, 1]),
        ([], [-50, -0.1, 0.3, 50]),
    ],
)
def test_a_single_score_is_two_classes(steps, scores):
    model = awkward.ending(*steps, classes=1)
    victim = opened(model)
    assert_faithful(victim, model)
    spec = victim.spec
    output = np.float32(scores).reshape(4, *spec.output.shape)
    logits = forms.to_logits(output, spec)
    assert (spec.classes, spec.sigmoids) == (2, bool(steps))
    assert forms.to_labels(output, spec).tolist() == logits.argmax(1).tolist() == [0, 0, 1, 1]
    back = np.array([forms.from_logits(row, spec) for row in logits])
    assert back.shape == output.shape
    np.testing.assert_allclose(back, output, atol=1e-6)
    assert np.isnan(forms.to_logits(output * np.nan, spec)).any(axis=1).all()


@pytest.mark.parametrize(("layout", "axes"), [("NCHW", (0, 1, 2, 3)), ("NHWC", (0, 2, 3, 1))])
def test_the_order_of_a_flat_colour_input_is_read_from_the_first_weights(layout, axes):
    add = Builder(("N", 3 * 16 * 16))
    trained = add.random(20, 3, 4, 4).repeat(4, 2).repeat(4, 3) / 2 + add.random(20, 3, 16, 16)
    add("Gemm", "x", trained.transpose(axes).reshape(20, -1), transB=1)
    assert load_victim(add.model()).layout == layout


def test_a_multi_label_head_keeps_its_scale():
    victim = opened(awkward.ending(("Sigmoid",)))
    spec, output = victim.spec, answers(victim)[3]
    logits, raw = forms.to_logits(output, spec), answers(opened(plain()))[3]
    np.testing.assert_allclose(logits, raw - raw.max(axis=1, keepdims=True), atol=1e-4)
    guess = forms.from_logits(logits[0], spec)
    assert guess.min() >= 0 and guess.max() <= 1 and guess.argmax() == output[0].argmax()
    assert "each class on its own" in spec.notes[0]
    assert not opened(awkward.ending(("Sigmoid",)), activation="none").spec.sigmoids


@pytest.mark.parametrize("classes", [1, 10])
def test_scores_are_told_from_an_embedding_and_from_their_own_summaries(classes):
    add = Builder()
    scores = add("Sigmoid", add.head(add.trunk(), classes=classes), out="scores")
    outputs = [add("LpNormalization", "logits_features"), scores]
    if classes > 1:
        outputs += [add("ReduceMax", scores, axes=[1]), add("TopK", scores, [3])]
        add.nodes[-1].output.append("places")
    assert opened(add.model(*outputs)).spec.output.name == "scores"


def test_a_victim_that_gives_only_a_label_has_its_scores_served():
    add = Builder()
    add("ArgMax", add.head(add.trunk()), axis=1)
    assert_faithful(opened(add.model(dtype="int64")), plain())


@pytest.mark.parametrize("opset", [6, 7, 11])
def test_an_image_scaler_and_a_zip_map_are_rewritten(opset):
    victim = opened(awkward.custom_vision(opset))
    batch, _, _, output = answers(victim)
    own = InferenceSession(awkward.custom_vision(7).SerializeToString())
    maps = [own.run(["loss"], {"x": image[None]})[0][0] for image in batch]
    spec = victim.spec
    assert (spec.output.name, spec.probabilities, spec.tapped) == ("loss", True, None)
    np.testing.assert_allclose(output, [[m[n] for n in spec.class_names] for m in maps], atol=1e-5)


def quantised(path):
    class Images(quantization.CalibrationDataReader):
        feeds = iter([{"x": noise(16)}])

        def get_next(self):
            return next(self.feeds, None)

    form = {"quant_format": quantization.QuantFormat.QOperator}
    quantization.quantize_static(
        plain(), path, Images(), activation_type=quantization.QuantType.QUInt8, **form
    )
    return onnx.load(path)


def test_onnx_runtimes_own_operators_are_split_and_stored(tmp_path):
    for model in awkward.fused(), quantised(tmp_path / "int8.onnx"):
        victim = opened(model)
        assert_faithful(victim, model)
        assert b"com.microsoft" in victim.back
        assert (victim.spec.features.shape, victim.spec.tapped) == ((36,), None)
        check_half(victim.front)


@pytest.mark.parametrize(
    ("domain", "operator"),
    [
        (awkward.MICROSOFT, "EPContext"),
        (awkward.MICROSOFT, "BeamSearch"),
        (awkward.ML, "TreeEnsembleClassifier"),
        ("com.microsoft.nchwc", "Conv"),
        ("local", "FusedConv"),
    ],
)
def test_their_neighbours_are_still_refused(domain, operator):
    add = Builder()
    add(operator, add.head(add.trunk()), domain=domain)
    with pytest.raises(InputError, match=f"{operator}', which is not a standard"):
        load_victim(add.model(opset_imports=awkward.opsets(17, domain)))


def test_a_mask_may_not_come_from_the_pixels():
    add = Builder(("N", 28, 28))
    lengths = add("Cast", add("ReduceMax", "x", axes=[1, 2], keepdims=0), to=TensorProto.INT32)
    weights = add.random(28, 84), add.random(84)
    add("Attention", "x", *weights, lengths, num_heads=1, domain=awkward.MICROSOFT)
    with pytest.raises(InputError, match="image's values"):
        load_victim(add.model(opset_imports=awkward.opsets(17, awkward.MICROSOFT)))
