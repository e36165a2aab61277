"""The server's answers are the library's."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper
from PIL import Image
from tritonclient.utils import InferenceServerException

from cleann_backend import InputError, Prediction, Shield, Verdict
from cleann_backend.stages.wiring import RESULTS
from cleann_backend.triton.client import RemoteShield
from cleann_backend.triton.contract.ports import public_names
from tests.shield.victims import DICTIONARY
from tests.triton.serving import PROTOCOLS, agree


def as_prediction(result, shield):
    names = public_names(shield.blueprint.victim.spec)
    return Prediction.from_tensors({tensor: result.as_numpy(names[tensor]) for tensor in RESULTS})


def encode(images, kind):
    files = [io.BytesIO() for _ in images]
    for image, file in zip(images, files, strict=True):
        Image.fromarray(image[..., 0]).save(file, kind)
    return np.array([[file.getvalue()] for file in files], dtype=object)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(
    ("model", "source"),
    [("plain", "shield_path"), ("paper", "paper_shield_path"), ("fused", "shield_path")],
)
def test_answers_equal_those_in_process(request, site, batch, input_name, model, source, protocol):
    shield = Shield.load(request.getfixturevalue(source))
    expected = shield.predict(batch)
    result = site.infer(request.getfixturevalue(model), {input_name: batch}, protocol=protocol)
    assert agree(as_prediction(result, shield), expected)
    assert 0 < np.count_nonzero(expected.verdict) < len(batch)


def test_answers_equal_those_in_process_with_each_witness(site, deploy, witnessed_path, disputed):
    batch, expected = disputed
    deploy(witnessed_path, name := witnessed_path.parent.name)
    served = site.predict(name, batch)
    assert agree(served, expected) and list(served.reason) == list(expected.reason)


@pytest.mark.parametrize("model", ["plain", "fused"])
def test_clients_see_the_victims_tensors_and_four_more(request, site, shield, model):
    metadata = site.client.get_model_metadata(request.getfixturevalue(model))
    victim = shield.blueprint.victim.spec
    assert [(t.name, t.datatype, t.shape) for t in (*metadata.inputs, *metadata.outputs)] == [
        (victim.input.name, "FP32", [-1, 1, 28, 28]),
        (victim.output.name, "FP32", [-1, 10]),
        ("cleann_label", "INT64", [-1, 1]),
        ("cleann_verdict", "INT32", [-1, 1]),
        ("cleann_score", "FP32", [-1, 1]),
        ("cleann_mask", "UINT8", [-1, 7, 7]),
    ]


def test_batches_and_repairs_are_split_to_what_a_stage_takes(site, tuned, shield, batch):
    assert agree(site.predict(tuned, batch[:16]), shield.predict(batch[:16]))
    assert site.statistics(site.stage(tuned, "victim_back")).inference_count > 16


def test_a_clean_input_passes_through_the_victim_once(site, plain, clean):
    front = site.stage(plain, "victim_front")
    before = site.statistics(front).inference_count
    site.predict(plain, clean)
    assert site.statistics(front).inference_count - before == len(clean)


def test_the_client_applies_the_stored_preprocessing(site, plain, shield, digits):
    large = digits.clean[:3].repeat(2, axis=1).repeat(3, axis=2)
    with RemoteShield(site.url(plain)) as remote:
        assert np.array_equal(remote.prepare(large), shield.prepare(large))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize("model", ["tuned", "fused"])
def test_image_files_that_end_in_zeros_get_their_pixels_answer(
    request, site, shield, digits, model, protocol
):
    images = np.concatenate([digits.clean[:2], digits.triggered[:2]])
    files = np.concatenate([encode(images[:3], "BMP"), encode(images[3:], "PNG")])
    assert files[0, 0].endswith(b"\0")
    name = f"{request.getfixturevalue(model)}_encoded"
    result = site.infer(name, {"encoded_image": files}, protocol=protocol)
    assert agree(as_prediction(result, shield), shield.predict(shield.prepare(images)))


@pytest.mark.parametrize("model", ["tuned", "fused"])
def test_a_file_that_is_no_image_is_named(request, site, digits, model):
    files = encode(digits.clean[:2], "PNG")
    files[1, 0] = b"not an image"
    with pytest.raises(InferenceServerException, match=r"INVALID_ARGUMENT.*Image 1: not a JPEG"):
        site.infer(f"{request.getfixturevalue(model)}_encoded", {"encoded_image": files})


@pytest.mark.parametrize(
    ("reject", "layout", "refused"),
    [
        ("flagged", "ensemble", {Verdict.REPAIRED, Verdict.BLOCKED}),
        ("blocked", "fused", {Verdict.BLOCKED}),
    ],
)
def test_a_deployment_may_answer_a_flagged_request_with_an_error(
    site, deploy, paper_shield_path, digits, reject, layout, refused
):
    shield = Shield.load(paper_shield_path)
    noise = np.random.default_rng(0).integers(0, 256, (40, 28, 28, 1), np.uint8)
    inputs = shield.prepare(np.concatenate([digits.clean, digits.triggered, noise]))
    verdicts = shield.predict(inputs).verdict.tolist()
    deploy(paper_shield_path, reject, reject=reject, layout=layout)
    with RemoteShield(site.url(reject)) as remote:
        remote.check_health()
        for verdict in Verdict:
            pair = inputs[[verdicts.index(Verdict.CLEAN), verdicts.index(verdict)]]
            if verdict in refused:
                with pytest.raises(InputError, match=f"Input 1 was rejected.*{verdict.name}"):
                    remote.predict(pair)
            else:
                assert remote.predict(pair).verdict.tolist() == [Verdict.CLEAN, verdict]


def awkward_victim(input_name, output_name):
    """Takes uint8, channels last, at any size, and crashes on an image that has no dark pixel."""
    random = np.random.default_rng(0)
    weights = {
        "gains": np.ones(255),
        "kernel": random.normal(0, 0.01, (24, 1, 5, 5)),
        "head": random.normal(0, 1, (24, 10)),
    }
    nodes = [
        helper.make_node("Cast", [input_name], ["a"], to=TensorProto.FLOAT),
        helper.make_node("ReduceMin", ["a"], ["darkest"], axes=[1, 2, 3]),
        helper.make_node("Cast", ["darkest"], ["index"], to=TensorProto.INT64),
        helper.make_node("Gather", ["gains", "index"], ["gain"]),
        helper.make_node("Mul", ["a", "gain"], ["scaled"]),
        helper.make_node("Transpose", ["scaled"], ["b"], perm=[0, 3, 1, 2]),
        helper.make_node("Conv", ["b", "kernel"], ["c"], strides=[2, 2]),
        helper.make_node("Relu", ["c"], ["d"]),
        helper.make_node("GlobalMaxPool", ["d"], ["e"]),
        helper.make_node("Flatten", ["e"], ["f"]),
        helper.make_node("MatMul", ["f", "head"], [output_name]),
    ]
    graph = helper.make_graph(
        nodes,
        "awkward",
        [helper.make_tensor_value_info(input_name, TensorProto.UINT8, ["n", "h", "w", 1])],
        [helper.make_tensor_value_info(output_name, TensorProto.FLOAT, ["n", 10])],
        [numpy_helper.from_array(w.astype(np.float32), name) for name, w in weights.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


@pytest.fixture(scope="module")
def awkward_path(digits, tmp_path_factory):
    """Its input is named after an inner tensor, and its output after the input's."""
    path = tmp_path_factory.mktemp("awkward") / "shield"
    Shield.fit(awkward_victim("features", "image"), digits.fit[:150], DICTIONARY).save(path)
    return path


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_victim_keeps_its_own_names_type_and_free_size(
    site, deploy, awkward_path, digits, layout
):
    name, shield = f"awkward-{layout}", Shield.load(awkward_path)
    deploy(awkward_path, name, layout=layout)
    (declared,) = site.client.get_model_metadata(name).inputs
    assert (declared.name, declared.datatype) == ("features", "UINT8")
    assert declared.shape == [-1, -1, -1, 1]

    images = np.concatenate([digits.clean[:6], 255 - digits.clean[:2]])
    expected = shield.predict(images)
    assert agree(as_prediction(site.infer(name, {"features": images}), shield), expected)
    assert expected.verdict.any()
    lower = images[:, :20]
    assert agree(
        as_prediction(site.infer(name, {"features": lower}), shield), shield.predict(lower)
    )


def test_a_request_that_crashes_the_victim_fails_alone(site, deploy, awkward_path, digits):
    waiting = {"max_batch_size": 2, "queue_delay_us": 10_000_000}
    deploy(awkward_path, "crash", layout="fused", defaults=waiting)
    good = digits.clean[:1]
    with ThreadPoolExecutor(2) as pool:
        answers = [pool.submit(site.predict, "crash", one) for one in (good * 0 + 255, good)]
    assert "victim failed to run" in str(answers[0].exception())
    assert agree(answers[1].result(), Shield.load(awkward_path).predict(good))
