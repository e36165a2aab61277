"""The shield answers what the old model answered, with its weights and no stranger's row."""

import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import onnx
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx import helper, numpy_helper

from cleann_backend import CleannError, InputError, Shield
from cleann_backend.cli import run
from cleann_backend.triton.backend.queues import QueueFullError, RequestQueue, Room
from cleann_backend.triton.client import Control, RemoteShield
from cleann_backend.triton.repository import export, restore
from cleann_backend.victim.reading.model_folder import read_model_folder
from tests.shield.victims import bare_output
from tests.triton.bare import BATCHED, write_bare
from tests.triton.serving import Traffic, eventually

QUICK = {"witness": "none"}
FUSED = {"layout": "fused"}


def changed(victim_path, path, *nodes, **constants):
    """The digits victim, with `nodes` from its scores, now called `own`, to `logits`."""
    model = onnx.load(victim_path)
    del model.graph.value_info[:]
    next(node for node in model.graph.node if "logits" in node.output).output[0] = "own"
    model.graph.node.extend(
        helper.make_node(op, inputs, [out], **more) for op, inputs, out, more in nodes
    )
    model.graph.initializer.extend(numpy_helper.from_array(v, k) for k, v in constants.items())
    path.parent.mkdir(exist_ok=True)
    onnx.save(model, path)
    return path


@pytest.fixture(scope="module")
def retrained(victim_path, digits, tmp_path_factory):
    """A victim whose classes are in another order, and its shield."""
    folder, rolling = (
        tmp_path_factory.mktemp("retrained"),
        ("Gather", ["own", "order"], "logits", {"axis": 1}),
    )
    path = changed(victim_path, folder / "model.onnx", rolling, order=np.roll(np.arange(10), 1))
    Shield.fit(path, digits.fit[:100], QUICK).save(folder / "shield")
    return path, folder / "shield"


def test_a_new_version_waits_for_its_own_shield_and_then_takes_over_live(
    site, deploy, victim_path, shield_path, retrained, clean
):
    def answer():
        result = site.infer("versions", {"image": clean[:4]})
        return result.get_response().model_version, result.as_numpy("logits").argmax(
            axis=1
        ).tolist()

    model = write_bare(site.repository / "versions", victim_path, BATCHED, version=1)
    deploy(shield_path, "versions", like=model, **FUSED)
    first = answer()
    (model / "2").mkdir()
    shutil.copy(retrained[0], model / "2")
    site.client.load_model("versions")
    assert answer() == first and first[0] == "1"
    assert read_model_folder(model).to_fit().model_file() == model / "2" / "model.onnx"
    with Traffic(site.url("versions"), clean[:2]) as traffic:
        deploy(retrained[1], "versions", **FUSED)
        traffic.go_on()
    assert traffic.errors == []
    assert answer() == ("2", [(label + 1) % 10 for label in first[1]])
    with pytest.raises(InputError, match="To go back to that, give --model-version 1"):
        deploy(shield_path, "versions", **FUSED)
    back = deploy(shield_path, "versions", model_version=1, **FUSED)
    assert answer() == first
    assert "Version 2 of the model was served, and now version 1 is." in back.changes


@pytest.mark.parametrize("side_file", [False, True])
def test_a_shield_of_other_weights_does_not_take_a_models_place(
    victim_path, digits, tmp_path, side_file
):
    model = write_bare(tmp_path / "models" / "signs", victim_path, BATCHED)
    file, saving = (
        model / "3" / "model.onnx",
        {"location": "weights", "save_as_external_data": side_file},
    )
    onnx.save(onnx.load(victim_path), file, **saving)
    Shield.fit(model, digits.fit[:40], QUICK).save(tmp_path / "shield")
    other = onnx.load(victim_path)
    weights = max(other.graph.initializer, key=lambda tensor: len(tensor.raw_data))
    weights.CopyFrom(numpy_helper.from_array(-numpy_helper.to_array(weights), weights.name))
    file.with_name("weights").unlink(missing_ok=True)
    onnx.save(other, file, **saving)
    with pytest.raises(InputError, match="fit on other weights"):
        export(tmp_path / "shield", model.parent, "signs", like=model, model_version=3)
    with pytest.raises(InputError, match="fit on other weights"):
        export(tmp_path / "shield", model.parent, "beside", like=model)
    assert [path.name for path in model.parent.iterdir()] == ["signs"]


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_victim_that_mixes_rows_never_sees_two_requests_at_once(
    site, deploy, victim_path, digits, clean, tmp_path, layout
):
    nodes = [
        ("ReduceSum", ["own", "rows"], "all", {}),
        ("Mul", ["all", "faint"], "leak", {}),
        ("Add", ["own", "leak"], "logits", {}),
    ]
    path = changed(
        victim_path, tmp_path / "model.onnx", *nodes, rows=np.array([0]), faint=np.float32(1e-3)
    )
    Shield.fit(path, digits.fit[:100], QUICK).save(tmp_path / "shield")
    done = deploy(
        tmp_path / "shield",
        "mixing",
        layout=layout,
        mode="watch",
        defaults={"queue_delay_us": 200_000},
    )
    assert any("run alone" in line for line in done.changes)
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(lambda image: site.predict("mixing", image[None]).output, clean[:8])
    alone = [bare_output(path, image[None]) for image in clean[:8]]
    assert_allclose(list(answers), alone, atol=1e-4)


def test_export_names_an_unguarded_head_and_the_lost_order_of_outputs(
    victim_path, digits, tmp_path
):
    model = onnx.load(victim_path)
    features = next(node for node in model.graph.node if "logits" in node.output).input[0]
    model.graph.node.append(helper.make_node("Tanh", [features], ["colour"]))
    model.graph.output.append(helper.make_tensor_value_info("colour", 1, ["n", "width"]))
    folder = tmp_path / "models" / "heads"
    (folder / "1").mkdir(parents=True)
    onnx.save(model, folder / "1" / "model.onnx")
    shield = Shield.fit(folder, digits.fit[:64], QUICK | {"victim": {"output": "logits"}})
    assert any("colour" in note and "guard" in note for note in shield.blueprint.victim.spec.notes)
    shield.save(tmp_path / "shield")
    done = export(tmp_path / "shield", folder.parent, "heads", like=folder)
    assert any("'colour' is served unguarded" in warning for warning in done.warnings)
    assert any("order of the outputs" in loss for loss in done.losses)


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_tensorrt_model_with_float16_ports_keeps_them(
    site, deploy, victim_path, shield_path, shield, attacked, clean, layout
):
    name, config = f"half-{layout}", BATCHED.replace("FP32", "FP16")
    model = write_bare(site.repository / name, victim_path, config)
    (model / "config.pbtxt").write_text(f'platform: "tensorrt_plan"{config}')
    (model / "3" / "model.onnx").rename(model / "3" / "source.onnx")
    on_the_cpu = {"providers": ["CPUExecutionProvider"]}
    deploy(shield_path, name, like=model, layout=layout, encoded=True, defaults=on_the_cpu)
    batch = np.concatenate([clean[:4], attacked])
    logits = site.infer(name, {"image": batch.astype(np.float16)}).as_numpy("logits")
    assert logits.dtype == np.float16
    assert_array_equal(logits.argmax(axis=1), shield.predict(batch).label)
    run(["health", site.url(name), "--timeout", 60])
    encoded = read_model_folder(site.repository / f"{name}_encoded")
    assert encoded.labels()["logits"][7] == "seven"


def test_a_plan_that_declares_no_ports_gets_the_victims(shield_path, tmp_path):
    (tmp_path / "models" / "signs" / "1").mkdir(parents=True)
    model = tmp_path / "models" / "signs"
    (model / "1" / "model.plan").write_bytes(b"a plan")
    (model / "config.pbtxt").write_text('platform: "tensorrt_plan" max_batch_size: 128')
    export(shield_path, model.parent, "signs", like=model, model_version=1)
    config = read_model_folder(model).config
    assert (config.max_batch_size, config.input[0].dims, config.output[0].dims) == (
        128,
        [1, 28, 28],
        [10],
    )


@pytest.mark.parametrize("declared", [["batch", "classes"], None])
def test_a_class_axis_is_published_as_inferred(victim_path, digits, tmp_path, declared):
    model, graph = write_bare(tmp_path / "signs", victim_path, None), onnx.load(victim_path)
    graph.graph.output[0].CopyFrom(helper.make_tensor_value_info("logits", 1, declared))
    onnx.save(graph, model / "3" / "model.onnx")
    Shield.fit(model, digits.fit[:40], QUICK).save(tmp_path / "shield")
    export(tmp_path / "shield", tmp_path / "models", "signs", like=model)
    assert read_model_folder(tmp_path / "models" / "signs").config.output[0].dims == [10]


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_victim_of_free_size_is_shielded_at_every_size(
    site, deploy, victim_path, digits, batch, tmp_path, layout
):
    model = onnx.load(victim_path)
    graph = model.graph
    del graph.value_info[:]
    for node in graph.node:
        node.input[:] = ["small" if name == "image" else name for name in node.input]
    nodes = [
        helper.make_node("Shape", ["image"], ["rows"], end=2),
        helper.make_node("Concat", ["rows", "sides"], ["sizes"], axis=0),
        helper.make_node("Resize", ["image", "", "", "sizes"], ["small"], mode="linear"),
    ]
    for node in reversed(nodes):
        graph.node.insert(0, node)
    graph.initializer.append(numpy_helper.from_array(np.array([28, 28]), "sides"))
    graph.input[0].CopyFrom(helper.make_tensor_value_info("image", 1, ["n", 1, "h", "w"]))
    onnx.save(model, tmp_path / "model.onnx")
    Shield.fit(tmp_path / "model.onnx", digits.fit[:300]).save(tmp_path / "shield")
    deploy(tmp_path / "shield", "free", layout=layout)
    for down, across in (1, 1), (2, 2), (3, 2):
        larger = batch[:16].repeat(down, 2).repeat(across, 3)
        answer, own = site.predict("free", larger), bare_output(tmp_path / "model.onnx", larger)
        assert_allclose(answer.output[answer.verdict == 0], own[answer.verdict == 0], atol=1e-4)
        assert (answer.verdict[::2] == 0).mean() > 0.7
        assert digits.target not in answer.label[1::2]


@pytest.mark.parametrize("layout", ["ensemble", "fused"])
def test_a_watching_shield_answers_nan_and_does_not_call_it_clean(
    site, deploy, victim_path, shield_path, clean, layout
):
    deploy(shield_path, "lenient", mode="watch", layout=layout)
    broken = clean[:3].copy()
    broken[0, 0, 9, 9], broken[1, 0, 0, 27] = np.nan, np.inf
    answer = site.predict("lenient", broken)
    assert (answer.verdict != 0).tolist() == [True, True, False]
    assert_allclose(answer.output[2], bare_output(victim_path, broken)[2], atol=1e-4)


def test_health_and_a_metric_say_that_the_fit_is_wrong(site, deploy, shield_path, clean, capsys):
    deploy(shield_path, "misfit", drop_in=True, **FUSED)
    assert set(site.predict("misfit", 255 * clean).reason) == {"misfit"}
    run(["health", site.url("misfit"), "--timeout", 60])
    assert "scaled otherwise" in capsys.readouterr().err
    eventually(lambda: site.metric("cleann_misfit", "misfit")["misfit"] == 1)


def test_a_full_model_is_healthy_only_if_it_has_answered_since(site, fused):
    """Triton's count of successes rises for a stuck worker too."""
    inbox, stuck = RequestQueue(Room(1), 1), threading.Event()

    def refusal():
        with pytest.raises(QueueFullError) as refused:
            inbox.add("another", 1)
        return str(refused.value)

    with RemoteShield(site.url(fused)) as remote:
        before = dict.fromkeys(remote._successes(), -1)
        inbox.add("first", 1)
        inbox.empty_into(lambda _: stuck.wait())
        eventually(lambda: not inbox._waiting)
        inbox.add("second", 1)
        time.sleep(0.05)
        assert not remote._is_working(refusal(), before, waited=0.04)
        assert remote._is_working(refusal(), before, waited=3600)
    stuck.set()
    inbox.close()


def test_a_restore_that_cannot_load_leaves_the_shield(
    site, deploy, victim_path, shield_path, attacked, digits
):
    model = write_bare(site.repository / "unrestored", victim_path, BATCHED)
    (model / "3" / "model.py").write_text("raise RuntimeError('gone')")
    deploy(shield_path, "unrestored", like=model, **FUSED)
    config = (model / "config.pbtxt").read_bytes()
    with pytest.raises(CleannError, match="the shield stays"):
        restore(site.repository, "unrestored", servers=[Control(site.url())])
    assert (model / "config.pbtxt").read_bytes() == config
    assert digits.target not in site.infer("unrestored", {"image": attacked}).as_numpy(
        "logits"
    ).argmax(1)


def test_a_polling_server_follows_after_an_export_that_was_killed_while_loading(
    polling, shield_path, other_shield_path, monkeypatch
):
    class Killed(BaseException):
        pass

    def while_loading(self, models, generation=None):
        eventually(lambda: any(m.name in models and m.state == "LOADING" for m in self._index()))
        raise Killed

    def deploy(path):
        return polling.deploy(path, "killed", drop_in=True, **FUSED).generation

    deploy(shield_path)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Control, "load", while_loading)
        deploy(other_shield_path)
    deploy(shield_path)
    generation = deploy(other_shield_path)
    with RemoteShield(polling.url("killed")) as remote:
        assert remote.facts.generation == generation
