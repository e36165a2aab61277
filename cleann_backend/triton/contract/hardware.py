"""What a model ran on before it was shielded, and so what its shield's stages run on."""

from typing import Literal

from pydantic import Field

from cleann_backend.arrays import Record
from cleann_backend.engines.providers import CUDA, TENSORRT, Options, Providers

VICTIM_STAGES = ("victim_front", "victim_back")
NATIVE_STAGES = ("dct_analyzer", *VICTIM_STAGES)
"""In the native layout, these run in Triton's own `onnxruntime` backend."""
_TENSORRT_OPTIONS = {
    "max_workspace_size_bytes": "trt_max_workspace_size",
    "int8_calibration_table_name": "trt_int8_calibration_table_name",
    "int8_use_native_calibration_table": "trt_int8_use_native_calibration_table",
}
"""Where ONNX Runtime has another name than Triton."""


class Group(Record):
    """One of Triton's instance groups. With `KIND_AUTO`, it takes the GPUs if there are any."""

    kind: Literal["KIND_AUTO", "KIND_CPU", "KIND_GPU"]
    count: int
    """On each GPU."""
    gpus: tuple[int, ...] = ()


class Hardware(Record):
    groups: tuple[Group, ...]
    gpu_accelerators: dict[str, dict[str, str]] = Field(default_factory=dict)
    cpu_accelerators: dict[str, dict[str, str]] = Field(default_factory=dict)
    """The parameters of each, by Triton's name for it."""
    parameters: dict[str, str] = Field(default_factory=dict)
    """What its config told the `onnxruntime` backend."""

    @property
    def instances(self) -> int:
        return sum(group.count * max(len(group.gpus), 1) for group in self.groups)

    @property
    def providers(self) -> Providers:
        """The same accelerators, for a Python model on a GPU."""
        cuda = (CUDA, self.gpu_accelerators.get("cuda", {}))
        if (parameters := self.gpu_accelerators.get("tensorrt")) is None:
            return [cuda]
        return [(TENSORRT, _tensorrt_options(parameters)), cuda]


def _tensorrt_options(parameters: dict[str, str]) -> Options:
    options = {_TENSORRT_OPTIONS.get(key, key): value for key, value in parameters.items()}
    if (precision := options.pop("precision_mode", "FP32").lower()) != "fp32":
        options[f"trt_{precision}_enable"] = "True"
    return options
