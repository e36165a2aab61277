"""The victim as a team serves it. This Triton has no ONNX Runtime backend, so Python stands in."""

import shutil

import onnx
from onnx import TensorProto, helper

LABELS = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]
BATCHED = """
max_batch_size: 300
input [{name: "image" data_type: TYPE_FP32 format: FORMAT_NCHW dims: [1, 28, 28]}]
output [{name: "logits" data_type: TYPE_FP32 dims: [10] label_filename: "labels.txt"}]
parameters {key: "metadata" value {string_value: "{'task': 'classify'}"}}
"""
NO_BATCH_AXIS = """
max_batch_size: 0
input [{name: "image" data_type: TYPE_FP32 format: FORMAT_NCHW dims: [1, 28, 28]
        reshape {shape: [1, 1, 28, 28]}}]
output [{name: "logits" data_type: TYPE_FP32 dims: [10] reshape {shape: [1, 10]}
         label_filename: "labels.txt"}]
"""
_MODEL = """
from pathlib import Path

import onnxruntime
import triton_python_backend_utils as triton


class TritonPythonModel:
    def initialize(self, args):
        self.victim = onnxruntime.InferenceSession(Path(__file__).with_name("model.onnx"))

    def execute(self, requests):
        return [self.answer(request) for request in requests]

    def answer(self, request):
        names = list(request.requested_output_names())
        outputs = self.victim.run(names, {"image": request.inputs()[0].as_numpy()})
        return triton.InferenceResponse(list(map(triton.Tensor, names, outputs)))
"""


def write_bare(folder, victim_path, config, version=3):
    """With a `config` of None, the folder holds the ONNX file alone."""
    (folder / str(version)).mkdir(parents=True)
    shutil.copyfile(victim_path, folder / str(version) / "model.onnx")
    if config is not None:
        (folder / str(version) / "model.py").write_text(_MODEL)
        (folder / str(version) / "__pycache__").touch()
        (folder / "config.pbtxt").write_text(f'backend: "python"{config}')
        (folder / "labels.txt").write_text("\n".join(LABELS))
    return folder


def with_more_outputs(victim_path, path):
    """The victim with its probabilities and its label beside its logits."""
    model = onnx.load(victim_path)
    model.graph.node.append(helper.make_node("Softmax", ["logits"], ["chances"]))
    model.graph.node.append(helper.make_node("ArgMax", ["logits"], ["label"], axis=1, keepdims=0))
    model.graph.output.extend(
        [
            helper.make_tensor_value_info("chances", TensorProto.FLOAT, ["batch", 10]),
            helper.make_tensor_value_info("label", TensorProto.INT64, ["batch"]),
        ]
    )
    onnx.save(model, path)
    return path
