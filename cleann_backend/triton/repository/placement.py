"""Reads where a model ran, and puts each of its shield's stages there."""

from collections.abc import Iterator
from typing import Any

from tritonclient.grpc.model_config_pb2 import ModelConfig, ModelInstanceGroup

from cleann_backend.engines.providers import is_on_a_gpu
from cleann_backend.triton.contract.hardware import VICTIM_STAGES, Group, Hardware
from cleann_backend.triton.contract.stored import DECODER, Manifest
from cleann_backend.triton.deployment import MOST_INSTANCES
from cleann_backend.victim.reading.model_folder import ModelFolder

_TWO_ON_A_CPU = ("onnxruntime", "tensorflow")
"""The backends to which Triton gives two CPU instances, where a group has no count."""
_ONLY_KIND = {"tensorrt": "KIND_GPU", "openvino": "KIND_CPU"}
_OF_THE_WHOLE_MODEL = ("trt_profile_", "trt_cuda_graph_")
"""These parameters name the old model's tensors, or need its batches to be of one size."""


def hardware_of(folder: ModelFolder) -> Hardware:
    config, backend = folder.config, folder.backend

    def group(own: ModelInstanceGroup) -> Group:
        kind: Any = ModelInstanceGroup.Kind.Name(own.kind)
        if kind not in ("KIND_CPU", "KIND_GPU"):
            kind = "KIND_GPU" if own.gpus else _ONLY_KIND.get(backend, "KIND_AUTO")
        usual = 2 if backend in _TWO_ON_A_CPU and kind != "KIND_GPU" else 1
        return Group(kind=kind, count=own.count if own.count > 0 else usual, gpus=tuple(own.gpus))

    def by_name(accelerators: Any, known: tuple[str, ...]) -> dict[str, dict[str, str]]:
        return {
            each.name: {
                key: value
                for key, value in sorted(each.parameters.items())
                if not key.startswith(_OF_THE_WHOLE_MODEL)
            }
            for each in accelerators
            if each.name in known
        }

    groups = [each for each in config.instance_group if not each.passive]
    accelerators = config.optimization.execution_accelerators
    on_gpus = by_name(accelerators.gpu_execution_accelerator, ("tensorrt", "cuda"))
    parameters = {key: value.string_value for key, value in sorted(config.parameters.items())}
    return Hardware(
        groups=tuple(map(group, groups or [ModelInstanceGroup()])),
        gpu_accelerators={"tensorrt": {}} if backend == "tensorrt" else on_gpus,
        cpu_accelerators=by_name(accelerators.cpu_execution_accelerator, ("openvino",)),
        parameters=parameters if backend == "onnxruntime" else {},
    )


def groups_of(stage: str, manifest: Manifest) -> list[Group]:
    """The victim keeps its instances. Any other stage gets one on each of the victim's GPUs."""
    settings, old = manifest.deployment.settings(stage), manifest.old_hardware
    inherits = stage in VICTIM_STAGES and not manifest.names(stage, "instances")
    if stage == DECODER:
        return [Group(kind="KIND_CPU", count=settings.instances)]
    may_move = not settings.providers or is_on_a_gpu(settings.providers)
    if settings.gpus and may_move:
        return [Group(kind="KIND_GPU", count=settings.instances, gpus=settings.gpus)]
    devices = [each for each in old.groups if each.kind != "KIND_CPU"] if old else []
    if old and devices and may_move:
        own = (each.model_copy(update={"count": settings.instances}) for each in devices)
        return list(old.groups if inherits else dict.fromkeys(own))
    count = min(old.instances, MOST_INSTANCES) if old and inherits else settings.instances
    # A Python model opens the device of its `providers` itself, and a native one cannot.
    native = manifest.deployment.is_native(stage) and is_on_a_gpu(settings.providers)
    return [Group(kind="KIND_GPU" if native else "KIND_CPU", count=count)]


def join_requests(config: ModelConfig, rows: int, delay_us: int) -> None:
    batching = config.dynamic_batching
    batching.SetInParent()
    batching.max_queue_delay_microseconds = delay_us
    if rows < config.max_batch_size and not delay_us:
        batching.preferred_batch_size.append(rows)  # With no delay, Triton takes it as a cap.


def described(manifest: Manifest) -> Iterator[str]:
    """Nothing, if the victim runs on a CPU as it always has."""
    old, groups = manifest.old_hardware, groups_of("victim_front", manifest)
    if any(group.kind != "KIND_CPU" for group in groups):
        yield (
            f"The victim runs on {' and '.join(map(_spoken, groups))}. On a GPU, Triton's Python "
            "needs onnxruntime-gpu, or the shield will not load."
        )
    elif old and any(group.kind != "KIND_CPU" for group in old.groups):
        yield "The victim leaves the old model's GPUs, since `providers` name no GPU."


def losses(manifest: Manifest) -> Iterator[str]:
    old, deployment = manifest.old_hardware, manifest.deployment
    if old and not (deployment.layout == "native" or deployment.settings("victim_front").providers):
        for name in old.cpu_accelerators:
            yield f"the {name} accelerator is kept only by --layout native, or by `providers`"


def _spoken(group: Group) -> str:
    instances = "1 instance" if group.count == 1 else f"{group.count} instances"
    if group.kind == "KIND_CPU":
        return f"the CPU, with {instances}"
    if group.kind == "KIND_AUTO":
        return f"every GPU, or the CPU if there is none, with {instances} each"
    cards = f"GPU {', '.join(map(str, group.gpus))}" if group.gpus else "every GPU"
    return f"{cards}, with {instances} each"
