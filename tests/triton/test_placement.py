"""A model stays where it ran, in Python or in Triton's own backend. Few of these need a server."""

from contextlib import ExitStack

import numpy as np
import onnx
import onnxruntime
import pytest

from cleann_backend import InputError, Shield
from cleann_backend.engines.providers import CUDA, TENSORRT, by_name
from cleann_backend.stages.wiring import INPUT, run
from cleann_backend.triton.backend.batches import joined
from cleann_backend.triton.backend.devices import Devices
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.repository import export
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.released.test_shields import FORMAT_2
from tests.triton.bare import write_bare
from tests.triton.serving import agree

STAGES = ("dct_analyzer", "victim_front", "feature_analyzer", "victim_back", "aggregator")
ON_GPUS = "instance_group [{kind: KIND_GPU count: 2 gpus: [1, 3]}]"
BY_TENSORRT = """optimization {execution_accelerators {gpu_execution_accelerator [{name: "tensorrt"
    parameters [{key: "precision_mode" value: "FP16"}, {key: "max_workspace_size_bytes" value: "9"},
                {key: "trt_profile_min_shapes" value: "pixels:1x1x28x28"}]}]}}"""


@pytest.fixture
def shielding(shield_path, victim_path, tmp_path):
    """Exports over a model that has this config, and gives each stage's folder."""

    def command(config, shield=shield_path, **settings):
        if not (model := tmp_path / "models" / "digits").exists():
            write_bare(model, victim_path, None)
            (model / "config.pbtxt").write_text(
                f'backend: "onnxruntime" max_batch_size: 8 {config}'
            )
        done = export(shield, model.parent, model.name, settings, like=model)
        return {
            each.name.split("_", 1)[1][:-13]: each
            for each in model.parent.glob(f"*_{done.generation}")
        }

    return command


def groups(folder):
    found = read_model_folder(folder).config.instance_group
    return [(each.Kind.Name(each.kind), each.count, list(each.gpus)) for each in found]


def runtime(folder, stage, kind="GPU"):
    [payload, *_] = generations.payloads(folder.parent, "digits")
    manifest = stored.Manifest.read((payload / stored.MANIFEST).read_bytes(), payload)
    args = {"model_instance_kind": kind, "model_instance_device_id": "3"}
    return Devices(manifest, args, ExitStack()).runtime(stage)


@pytest.mark.parametrize("layout", ["ensemble", "native"])
@pytest.mark.parametrize(
    ("config", "victims", "others"),
    [
        (ON_GPUS, [("KIND_GPU", 2, [1, 3])], [("KIND_GPU", 1, [1, 3])]),
        (
            "instance_group [{count: 2 gpus: [0]}, {kind: KIND_CPU count: 3}]",
            [("KIND_GPU", 2, [0]), ("KIND_CPU", 3, [])],
            [("KIND_GPU", 1, [0])],
        ),
        ("instance_group [{count: 3}]", [("KIND_AUTO", 3, [])], [("KIND_AUTO", 1, [])]),
        (
            "instance_group [{kind: KIND_CPU count: 3}]",
            [("KIND_CPU", 3, [])],
            [("KIND_CPU", 1, [])],
        ),
    ],
)
def test_the_stages_stay_on_the_old_models_devices_through_later_exports(
    shielding, layout, config, victims, others
):
    shielding(config, layout=layout)
    folders = shielding(config, reject="blocked")
    for stage in STAGES:
        assert groups(folders[stage]) == (victims if "victim" in stage else others)


def test_settings_move_a_stage(shielding):
    apart = {"aggregator": {"providers": ["CPUExecutionProvider"]}, "victim_back": {"gpus": [2]}}
    folders = shielding(ON_GPUS, stages=apart | {"victim_front": {"instances": 1}})
    assert groups(folders["aggregator"]) == [("KIND_CPU", 1, [])]
    assert groups(folders["victim_back"]) == [("KIND_GPU", 1, [2])]
    assert groups(folders["victim_front"]) == [("KIND_GPU", 1, [1, 3])]
    assert groups(shielding(ON_GPUS, layout="fused", stages=None)["fused"]) == [
        ("KIND_GPU", 2, [1, 3])
    ]


def test_a_python_stage_takes_tritons_card_and_the_victim_its_accelerator(shielding):
    own = {"feature_analyzer": {"providers": [{CUDA: {"gpu_mem_limit": 5}}]}}
    folder = shielding(ON_GPUS + BY_TENSORRT, stages=own)["aggregator"]
    assert by_name(runtime(folder, "victim_front").providers) == {
        TENSORRT: {"trt_fp16_enable": "True", "trt_max_workspace_size": "9", "device_id": 3},
        CUDA: {"device_id": 3},
    }
    analyzer, features = (runtime(folder, stage) for stage in ("dct_analyzer", "feature_analyzer"))
    assert analyzer.engine.fuses and by_name(analyzer.providers) == {CUDA: {"device_id": 3}}
    assert by_name(features.providers) == {CUDA: {"gpu_mem_limit": 5, "device_id": 3}}
    on_a_cpu = runtime(folder, "victim_front", kind="CPU")
    assert on_a_cpu.providers is None and not on_a_cpu.engine.fuses


def test_natively_the_victim_keeps_tensorrt_and_our_graph_its_precision(shielding):
    folders = shielding(ON_GPUS + BY_TENSORRT, layout="native", defaults={"max_batch_size": 64})

    def accelerators(stage):
        config = read_model_folder(folders[stage]).config
        assert config.backend == "onnxruntime" and not list(folders[stage].rglob("*.py"))
        found = config.optimization.execution_accelerators.gpu_execution_accelerator
        return {each.name: dict(each.parameters) for each in found}

    assert accelerators("victim_front")["tensorrt"] == {
        "precision_mode": "FP16",
        "max_workspace_size_bytes": "9",
        "trt_profile_min_shapes": "image:1x1x28x28",
        "trt_profile_opt_shapes": "image:32x1x28x28",
        "trt_profile_max_shapes": "image:64x1x28x28",
    }
    assert list(accelerators("dct_analyzer")) == ["cuda"]
    assert accelerators("dct_analyzer")["cuda"]["use_tf32"] == "0"


@pytest.mark.parametrize(
    ("config", "sizes"),
    [
        (ON_GPUS, [1, 2, 4, 8, 16]),
        (ON_GPUS + BY_TENSORRT, []),
        ("instance_group [{kind: KIND_CPU}]", []),
    ],
)
def test_natively_a_victim_on_cuda_is_warmed_at_each_padded_size(shielding, config, sizes):
    folders = shielding(config, layout="native", defaults={"max_batch_size": 20})
    samples = read_model_folder(folders["victim_front"]).config.model_warmup
    assert [sample.batch_size for sample in samples] == sizes
    assert all(set(sample.inputs) == {INPUT, "ticket"} for sample in samples)


def test_the_native_graphs_have_their_configs_ports_and_give_the_stages_tensors(
    shielding, witnessed_path, disputed
):
    folders, batch = shielding("", witnessed_path, layout="native"), disputed[0]
    shield = Shield.load(witnessed_path)
    known = run(shield.blueprint.steps.before_aggregator, shield._call, {INPUT: batch})
    known["ticket"] = np.zeros((len(batch), 1), np.int64)
    for stage in "dct_analyzer", "victim_front", "victim_back":
        config, file = read_model_folder(folders[stage]).config, folders[stage] / "1" / "model.onnx"
        onnx.checker.check_model(file)
        session = onnxruntime.InferenceSession(file)
        ports = [*session.get_inputs(), *session.get_outputs()]
        assert [(port.name, port.shape) for port in ports] == [
            (port.name, ["n", *port.dims]) for port in (*config.input, *config.output)
        ]
        given = {port.name: known[port.name] for port in config.input}
        for port, found in zip(config.output, session.run(None, given), strict=True):
            assert np.isclose(found, known[port.name], rtol=1e-2, atol=1e-2).mean() > 0.99


def test_what_makes_no_native_graph_is_refused_and_nothing_is_written(paper_shield_path, tmp_path):
    for shield, words in (
        (paper_shield_path, "paper"),
        (FORMAT_2 / "shields" / "pattern", "fitted again"),
    ):
        with pytest.raises(InputError, match=f"another layout.*{words}"):
            export(shield, tmp_path / "models", "digits", {"layout": "native"})
        assert not list(tmp_path.glob("models/digits*"))


def test_the_onnx_engine_is_served(site, deploy, shield_path, shield, batch):
    deploy(shield_path, "graphs", engine="onnx", layout="fused")
    assert agree(site.predict("graphs", batch), shield.predict(batch))


def test_the_aggregator_joins_requests_without_copying_their_images():
    parts = [
        {INPUT: np.full((rows, 2), rows), "victim_output": np.ones((rows, 1))} for rows in (1, 3)
    ]
    images, whole = joined(parts)[INPUT], np.concatenate([part[INPUT] for part in parts])
    assert images[1:4] is parts[1][INPUT] and np.shares_memory(images[2], parts[1][INPUT])
    for rows in slice(0, 2), [3, 0], whole[:, 0] > 1:
        assert images[rows].tolist() == whole[rows].tolist()
    assert images.copy().tolist() == whole.tolist() and images.shape == whole.shape
