import os
import pickle

import onnx
import pytest

from cleann_backend import limits
from cleann_backend.errors import InputError
from cleann_backend.victim import VictimOptions, load_victim
from tests.victim.graphs import Builder, plain


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not an ONNX model"),
        (b"\x89HDF\r\n\x1a\n" + bytes(64), "tf2onnx"),
        (plain().SerializeToString()[:900], "cut short"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"PK\x03\x04 and no more", "damaged zip"),
        (pickle.dumps({}, protocol=2), "never loaded"),
    ],
    ids=["empty", "keras", "truncated", "pointer", "zip", "pickle"],
)
def test_a_file_that_is_not_a_model_is_named_for_what_it_is(tmp_path, content, cause):
    (tmp_path / "victim.onnx").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        load_victim(tmp_path / "victim.onnx", trust=True)


def test_only_a_regular_file_is_opened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in ("pipe", "not a file"), (".", "not a file"), ("gone", "does not exist"):
        with pytest.raises(InputError, match=cause):
            load_victim(tmp_path / name)


def test_the_name_of_a_file_does_not_matter(tmp_path):
    path = tmp_path / "modèle final.json"
    path.write_bytes(plain().SerializeToString())
    assert load_victim(str(path)).image_shape == (1, 28, 28)


def test_something_else_altogether_is_refused():
    with pytest.raises(InputError, match="not dict"):
        load_victim({})


@pytest.mark.parametrize(
    ("shape", "dtype", "cause"),
    [
        (("N", 1, 2, 28, 28), "float32", "batch of images"),
        (("N", 785), "float32", "neither the images' size nor a square"),
        (("N", 1, 28, 28), "int64", "is int64"),
        (("N", 4, 28, 28), "float32", "4 channels"),
        (("N", 3, 10**5, 10**5), "float32", "more than"),
        ((10**9, 1, 28, 28), "float32", "more than"),
    ],
)
def test_an_input_that_is_not_images_is_refused(shape, dtype, cause):
    add = Builder(shape, dtype)
    add("Identity", "x")
    with pytest.raises(InputError, match=cause):
        load_victim(add.model(dtype=dtype))


def test_a_second_input_is_named():
    model = plain()
    model.graph.input.append(onnx.helper.make_tensor_value_info("is_training", 9, []))
    with pytest.raises(InputError, match="is_training"):
        load_victim(model)


def test_an_unclear_layout_is_read_from_the_graph_unless_it_is_given():
    add = Builder(("N", "a", "b", "c"))
    add.trunk(add("Transpose", "x", perm=[0, 3, 1, 2]))
    assert load_victim(add.model()).layout == "NHWC"
    assert load_victim(add.model(), VictimOptions(layout="NCHW")).layout == "NCHW"


def test_an_opset_from_the_future_says_what_to_upgrade():
    model = plain()
    model.opset_import[0].version = 999
    with pytest.raises(InputError, match=r"opset 999.*upgrade"):
        load_victim(model)


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "victim.onnx").open("wb") as file:
        file.truncate(limits.MAX_VICTIM_BYTES + 1)
    with pytest.raises(InputError, match="the limit is"):
        load_victim(tmp_path / "victim.onnx")
