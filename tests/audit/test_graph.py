import numpy as np
import onnx
import pytest
from onnx import helper
from onnxruntime.quantization import quantize_dynamic

from cleann_backend.audit import audit
from tests.audit import designs
from tests.victim.graphs import Builder, branch, either

SCALED = {"preprocess": {"scale": 1 / 255}}


@pytest.fixture
def read(digits):
    return lambda victim: audit(victim, digits.fit[:60], SCALED, seconds=0)


def kinds(result):
    return [finding.kind for finding in result.findings]


@pytest.mark.parametrize("design", designs.HONEST)
def test_an_honest_design_raises_nothing(read, design):
    assert kinds(read(designs.exported(design))) == []


@pytest.mark.parametrize(("design", "kind"), designs.GRAFTED.items())
def test_a_graft_is_named_once(read, design, kind):
    assert kinds(read(designs.exported(design))) == [kind]


@pytest.mark.parametrize("batch", [1, 8])
def test_a_fixed_batch_hides_no_switch(read, batch):
    assert kinds(read(designs.exported(designs.SwitchBySigmoid, batch))) == ["switch"]


def test_the_nodes_and_the_class_are_shown(read):
    (finding,) = read(designs.exported(designs.SideNetwork)).findings
    operators = [node.split()[0] for node in finding.nodes]
    assert operators[0] == "Slice" and operators[-1] == "Add" and "Conv" not in operators
    assert f"every image class {designs.TARGET}" in finding.message


def test_a_branch_on_the_pixels_is_a_switch_and_is_never_run(read, tmp_path):
    add = Builder()
    logits = add.head(add.trunk())
    bright = add("Greater", add("ReduceMax", "x", keepdims=0), np.float32(2))
    bonus = branch(helper.make_node("Constant", [], ["one"], value_float=1.0))
    add("Add", logits, either(add, bonus, bright))
    onnx.save(add.model(), tmp_path / "victim.onnx")
    result = read(tmp_path / "victim.onnx")
    assert kinds(result) == ["switch"] and result.findings[0].nodes[0].startswith("If")
    assert "never run" in result.searched[0] and len(result.sha256) == 64


@pytest.mark.parametrize(
    ("design", "found"), [(designs.Excited, []), (designs.SwitchByWhere, ["switch"])]
)
def test_int8_scaling_is_a_note_and_hides_no_switch(read, tmp_path, design, found):
    onnx.save(designs.exported(design), tmp_path / "float.onnx")
    quantize_dynamic(tmp_path / "float.onnx", tmp_path / "int8.onnx")
    result = read(tmp_path / "int8.onnx")
    assert kinds(result) == found
    assert any("scales a whole batch to int8" in note for note in result.notes)
