"""The victim as a team would already be serving it."""

import shutil
from pathlib import Path

_CONFIG = """\
platform: "onnxruntime_onnx"
max_batch_size: 64
input [{name: "image" data_type: TYPE_FP32 format: FORMAT_NCHW dims: [1, 28, 28]}]
output [{name: "logits" data_type: TYPE_FP32 dims: [10] label_filename: "labels.txt"}]
"""
_LABELS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


def write_model_folder(victim: Path, folder: Path) -> Path:
    (folder / "3").mkdir(parents=True)
    shutil.copyfile(victim, folder / "3" / "model.onnx")
    (folder / "config.pbtxt").write_text(_CONFIG, encoding="utf-8")
    (folder / "labels.txt").write_text("\n".join(_LABELS) + "\n", encoding="utf-8")
    return folder
