import json
import os
import random
import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import onnx
import pytest
from onnx import AttributeProto, TensorProto, helper

from cleann_backend.errors import CleannError, InputError
from cleann_backend.victim import Session, check_half, load_victim, split
from cleann_backend.victim.cutting.taps import with_taps
from tests.victim import hostile
from tests.victim.graphs import Builder, noise, plain, with_term

HOSTILE = hostile.models()
FUZZ_CASES = int(os.environ.get("CLEANN_FUZZ_CASES", 40))


def outcomes(how, folder):
    command = [sys.executable, Path(__file__).with_name("capped.py"), how, folder]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    child = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr[-2000:]
    return json.loads(child.stdout)


@pytest.fixture(scope="module")
def refusals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hostile")
    for name, (model, _) in HOSTILE.items():
        onnx.save(model, folder / f"{name}.onnx")
    return cache(lambda how: outcomes(how, folder))


@pytest.mark.parametrize("name", HOSTILE)
@pytest.mark.parametrize("how", ["whole", "half"])
def test_a_small_hostile_file_is_refused_under_a_memory_cap(refusals, how, name):
    model, causes = HOSTILE[name]
    assert model.ByteSize() < 10_000
    assert re.match(f"InputError.*({causes})", refusals(how)[name])


def test_a_victim_of_free_size_is_tried_once_images_fix_the_size():
    model = with_term(lambda add: add("ConstantOfShape", hostile.HUGE))
    model.graph.input[0].type.tensor_type.shape.dim[2].dim_param = "height"
    graph = load_victim(model)
    with pytest.raises(InputError, match="huge tensors"):
        split(graph, noise(1))


def test_a_plain_half_is_passed_without_starting_a_process(monkeypatch):
    monkeypatch.delattr(subprocess, "run")
    assert check_half(plain().SerializeToString()) is None


def test_a_plain_front_with_its_taps_starts_no_process_either(monkeypatch):
    front = with_taps(split(load_victim(plain()), noise(2)), noise(2)).front
    monkeypatch.delattr(subprocess, "run")
    assert b"LpNormalization" in front and check_half(front) is None


def test_only_the_very_model_that_passed_is_spared_a_second_trial(monkeypatch):
    model = plain()
    load_victim(model)
    monkeypatch.setattr(subprocess, "run", Mock(side_effect=OSError("no process")))
    load_victim(model)
    model.graph.node[0].name = "never tried"
    for _ in range(2):
        with pytest.raises(CleannError, match="no process"):
            load_victim(model)


def damaged(model, rng):
    """Either bytes changed at random, or one number, name or operator in a well-formed file."""
    model = onnx.load_from_string(model.SerializeToString())
    graph, number = model.graph, rng.choice([0, -1, 2, 7, 2**31, -(2**63), 2**62])
    node, weight = rng.choice(graph.node), rng.choice(graph.initializer)
    lists = [a.ints for n in graph.node for a in n.attribute if a.type == AttributeProto.INTS]
    match rng.randrange(8):
        case 0:
            numbers = rng.choice(lists)
            numbers[rng.randrange(len(numbers))] = number
        case 1:
            weight.dims[:1] = [number]
        case 2:
            weight.data_type = rng.randrange(30)
        case 3:
            node.op_type = rng.choice(sorted(s.name for s in onnx.defs.get_all_schemas()))
        case 4:
            node.input[:1] = rng.choice([[], [""], rng.choice(graph.node).output])
        case 5:
            model.opset_import[0].version = rng.randrange(30)
        case _:
            data = bytearray(model.SerializeToString())
            for _ in range(rng.randint(1, 3)):
                data[rng.randrange(-150, 400)] = rng.randrange(256)  # The weights lie between.
            return bytes(data)
    return model.SerializeToString()


@pytest.mark.parametrize("how", ["whole", "half"])
def test_a_damaged_file_is_accepted_or_refused_but_never_crashes(form, tmp_path, how):
    rng = random.Random(0)
    names = ["keras", "model_zoo", "opset_6", "local_function", "uint8_input"]
    models = [onnx.load(form(name).source) for name in names]
    if how == "half":
        models = [load_victim(model).model for model in models]
    for index in range(FUZZ_CASES):
        (tmp_path / f"{index}.onnx").write_bytes(damaged(rng.choice(models), rng))
    kinds = [outcome.split(":")[0] for outcome in outcomes(how, tmp_path).values()]
    assert len(kinds) == FUZZ_CASES
    assert set(kinds) == {"accepted", "InputError"}


def stored_in(location, name="side"):
    tensor = TensorProto(name=name, data_type=TensorProto.FLOAT, dims=[4])
    tensor.data_location = TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=str(location))
    return tensor


def reading(location, place="weight"):
    read = helper.make_node("Constant", [], ["b"], value=stored_in(location))
    if place == "weight":
        model = with_term(lambda add: "side")
        model.graph.initializer.append(stored_in(location))
        return model
    return hostile.inside_branch(read) if place == "branch" else hostile.calling([read])


@pytest.fixture
def folder(tmp_path):
    """A victim's folder, with a file beside it that the victim has no business reading."""
    np.ones(4, "float32").tofile(tmp_path / "private")
    (tmp_path / "model").mkdir()
    return tmp_path / "model"


def load_from(folder, model):
    (folder / "victim.onnx").write_bytes(model.SerializeToString())
    return load_victim(folder / "victim.onnx")


@pytest.mark.parametrize("place", ["weight", "branch", "function"])
def test_a_side_file_is_read_from_the_victims_folder_only(folder, place):
    values = np.float32([3, 1, 4, 1.5])
    values.tofile(folder / "own")
    (folder / "link").symlink_to(folder.parent / "private")
    (folder / "up").symlink_to(folder.parent)
    (folder / "hard").hardlink_to(folder / "own")  # As DVC and `cp -al` leave them.
    assert values.tobytes() in load_from(folder, reading("own", place)).model.SerializeToString()
    for location in "../private", folder.parent / "private", "link", "up/private", "\0":
        with pytest.raises(InputError, match="side file"):
            load_from(folder, reading(location, place))


@pytest.mark.parametrize(
    ("name", "content"), [(".settings", bytes(range(16))), ("notes.txt", b"not for a client")]
)
def test_a_hidden_file_or_text_beside_the_victim_is_no_side_file(folder, name, content):
    (folder / name).write_bytes(content)
    with pytest.raises(InputError, match="is hidden or is text"):
        load_from(folder, reading(name))


def test_a_side_file_may_be_linked_into_the_store_that_holds_the_model(folder, tmp_path):
    """As in the Hugging Face cache."""
    values, blobs = np.float32([3, 1, 4, 1.5]), tmp_path / "blobs"
    blobs.mkdir()
    values.tofile(blobs / "a")
    (blobs / "b").write_bytes(reading("weights").SerializeToString())
    (folder / "weights").symlink_to(blobs / "a")
    (folder / "model.onnx").symlink_to(blobs / "b")
    assert values.tobytes() in load_victim(folder / "model.onnx").model.SerializeToString()


def test_a_missing_or_short_side_file_is_named(folder):
    with pytest.raises(InputError, match=r"'weights\.data' is missing"):
        load_from(folder, reading("weights.data"))
    (folder / "weights.data").write_bytes(b"abc")
    with pytest.raises(InputError, match="side"):
        load_from(folder, reading("weights.data"))


def test_one_side_file_named_many_times_counts_many_times(folder):
    (folder / "own").write_bytes(bytes(2**20))
    model = plain()
    model.graph.initializer.extend(stored_in("own", f"copy{index}") for index in range(3000))
    with pytest.raises(InputError, match="the limit is"):
        load_from(folder, model)


@pytest.mark.parametrize("place", ["weight", "branch", "function"])
def test_a_model_without_a_folder_reads_no_file(folder, monkeypatch, place):
    monkeypatch.chdir(folder.parent)
    model = reading("private", place)
    for use in Session, check_half, lambda data: load_victim(onnx.load_from_string(data)):
        with pytest.raises(InputError, match="side file"):
            use(model.SerializeToString())


def test_a_branch_on_a_shape_is_allowed():
    """PyTorch writes one for `squeeze` when a size is free."""
    add = Builder()
    x = add.trunk()
    one = add("Equal", add("Gather", add("Shape", x), np.int64(1)), np.int64(4))
    add.head(hostile.either(add, hostile.branch(helper.make_node("Relu", [x], ["b"])), one))
    assert split(load_victim(add.model()), noise(2)).spec.features.shape == (36,)
