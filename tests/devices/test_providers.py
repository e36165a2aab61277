"""Providers and their options, and the probes that a device must answer as the fit did."""

import json
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import numpy_helper

from cleann_backend import InputError, Shield
from cleann_backend.cli import run
from cleann_backend.cli.support.providers import read_providers
from cleann_backend.engines import make_engine
from cleann_backend.engines.providers import CPU, CUDA, TENSORRT, by_name, in_full_precision
from cleann_backend.shield import load_blueprint
from cleann_backend.stages import Runtime
from tests.devices.checks import NO_DEVICE

ELSEWHERE = Runtime(make_engine("cpu"), providers=[NO_DEVICE])


def with_weights(half, change):
    model = onnx.load_from_string(half)
    for tensor in model.graph.initializer:
        if (values := numpy_helper.to_array(tensor)).dtype == np.float32 and values.ndim > 1:
            tensor.CopyFrom(numpy_helper.from_array(change(values).astype(np.float32), tensor.name))
    return model.SerializeToString()


def in_four_bits(values):
    step = np.abs(values).max() / 7
    return np.rint(values / step) * step


@pytest.mark.parametrize("half", ["front", "back"])
def test_a_device_may_round_as_float16_does_and_no_more(shield_path, half):
    blueprint = load_blueprint(shield_path)

    def computing(change):
        rounded = with_weights(getattr(blueprint.victim, half), change)
        return replace(blueprint, victim=replace(blueprint.victim, **{half: rounded}))

    Shield(computing(np.float16), ELSEWHERE)
    with pytest.raises(InputError, match=f"victim_{half} computes otherwise.*--providers"):
        Shield(computing(in_four_bits), ELSEWHERE)


@pytest.mark.parametrize("path", ["shield_path", "paper_shield_path"])
def test_on_a_device_the_stages_run_side_by_side_to_the_same_answers(path, digits, request):
    blueprint = load_blueprint(request.getfixturevalue(path))
    here, there = Shield(blueprint), Shield(blueprint, ELSEWHERE)
    batch = here.prepare([*digits.clean[:6], *digits.triggered[:6]])
    for found in there.predict(batch), there.explain(batch).prediction:
        assert found.verdict.tolist() == here.predict(batch).verdict.tolist()
        assert np.allclose(found.output, here.predict(batch).output, atol=1e-4)


def test_the_analyzers_and_the_hard_look_are_probed_too(witnessed_path):
    blueprint = load_blueprint(witnessed_path)
    Shield(blueprint, ELSEWHERE)
    named = {"image_evidence": "dct_analyzer", "feature_evidence": "feature_analyzer"}
    for tensor, part in (
        named | ({"hard_look": "hard look"} if blueprint.hard_look else {})
    ).items():
        moved = {**blueprint.probes, tensor: 1.5 * blueprint.probes[tensor]}
        with pytest.raises(InputError, match=f"{part} computes otherwise"):
            Shield(replace(blueprint, probes=moved), ELSEWHERE)


def test_a_shield_that_was_fitted_on_a_device_is_probed_on_a_cpu(shield_path, digits):
    taught = Shield.load(shield_path).learn_trigger(digits.triggered[:20])[0].blueprint
    blueprint = replace(taught, summary=taught.summary.model_copy(update={"on_a_device": True}))
    Shield(blueprint)
    moved = {**blueprint.probes, "features": 1.1 * blueprint.probes["features"]}
    with pytest.raises(InputError, match="victim_front computes otherwise"):
        Shield(replace(blueprint, probes=moved))


def test_our_graphs_leave_tensorrt_and_tf32_aside_and_keep_the_card():
    asked = [{TENSORRT: {"device_id": 3, "trt_fp16_enable": True}}, (CUDA, {"use_tf32": 1}), CPU]
    [(name, options)] = in_full_precision(asked)
    assert (name, options["device_id"], options["use_tf32"]) == (CUDA, 3, 0)


@pytest.mark.parametrize(
    "given",
    [
        [f"{NO_DEVICE}, {{{CPU}: {{a: 1}}}}"],
        [f"[{NO_DEVICE}, {CPU}: {{a: 1}}]"],
        [NO_DEVICE, json.dumps({CPU: {"a": 1}})],
    ],
)
def test_the_option_is_written_as_the_setting_is(given):
    assert by_name(read_providers(given)) == {NO_DEVICE: {}, CPU: {"a": 1}}


@pytest.mark.parametrize(
    ("given", "words"), [("{a", "expected ',' or '}'"), ("3", "no provider"), ("cuda", "it has")]
)
def test_a_wrong_option_is_named(given, words):
    with pytest.raises(InputError, match=words):
        read_providers([given])


def test_each_verb_runs_on_its_providers(victim_path, shield_path, digits, tmp_path, capsys):
    np.save(images := tmp_path / "images.npy", digits.fit[:60])
    for words in (
        ["fit", victim_path, images, "--out", tmp_path / "shield"],
        ["scan", shield_path, images],
        ["evaluate", shield_path, "--clean", images],
        ["audit", victim_path, images, "--seconds", 0, "--shield", shield_path],
    ):
        with pytest.raises(InputError, match=f"wholly on '{NO_DEVICE}'"):
            run([*words, "--providers", NO_DEVICE])
    run(["scan", shield_path, images, "--json", "--providers", CPU])
    assert len(capsys.readouterr().out.splitlines()) == 60
