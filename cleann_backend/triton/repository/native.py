"""The stages that Triton's own `onnxruntime` backend runs: their graphs, and how it runs them."""

from collections.abc import Mapping

import numpy as np
import onnx
import onnx_ir as ir
from onnx_ir.passes.common import NameFixPass, RemoveUnusedNodesPass
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend import victim
from cleann_backend.arrays import TensorSpec
from cleann_backend.engines.onnx.tensor import trace
from cleann_backend.engines.padding import in_padded_batches
from cleann_backend.engines.protocol import UntraceableError
from cleann_backend.engines.providers import EXACT_CUDA, TENSORRT, by_name, padded_sizes
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint, Runtime
from cleann_backend.stages.dct_analyzer import DctAnalyzer
from cleann_backend.stages.wiring import INPUT, Step
from cleann_backend.triton.contract.hardware import NATIVE_STAGES, VICTIM_STAGES, Hardware
from cleann_backend.triton.contract.stored import TICKET, Manifest
from cleann_backend.triton.repository.interface import with_an_axis
from cleann_backend.triton.repository.placement import groups_of, join_requests
from cleann_backend.victim.graphs import declared_shape

BACKEND, FILE = "onnxruntime", "model.onnx"
USUAL_BATCH = 32


def graphs(blueprint: Blueprint, manifest: Manifest) -> dict[str, bytes]:
    """By stage, with the wiring's names for their tensors. Any other layout has none."""
    if manifest.deployment.layout != "native":
        return {}
    if blueprint.config.traits.denoises:
        raise _refusal("the paper preset changes the image in Python")
    whole, steps = blueprint.victim, blueprint.steps
    models = _analyzer(blueprint), _half(whole.front), _half(whole.back)
    wired = {
        stage: _wired(model, getattr(steps, stage), blueprint.tensors, manifest.input_type)
        for stage, model in zip(NATIVE_STAGES, models, strict=True)
    }
    return {
        stage: in_padded_batches(graph) if _wants_padding(stage, manifest) else graph
        for stage, graph in wired.items()
    }


def run_natively(config: ModelConfig, stage: str, manifest: Manifest, joined: int) -> None:
    """The victim keeps its accelerators. Our own graph takes none that lowers its precision.

    Requests are joined into batches of up to `joined` images.
    """
    settings = manifest.deployment.settings(stage)
    old = (stage in VICTIM_STAGES and manifest.old_hardware) or Hardware(groups=())
    config.backend, parameters = BACKEND, dict(old.parameters)
    if manifest.names(stage, "threads"):
        parameters["intra_op_thread_count"] = str(settings.threads)
    for key, value in parameters.items():
        config.parameters[key].string_value = value
    on_gpus, on_cpus = _gpu_accelerators(stage, manifest), old.cpu_accelerators
    if "tensorrt" in on_gpus:
        on_gpus["tensorrt"] = on_gpus["tensorrt"] | _profile(config)
    accelerators = config.optimization.execution_accelerators
    for name, own in on_gpus.items():
        accelerators.gpu_execution_accelerator.add(name=name, parameters=own)
    for name, own in on_cpus.items():
        accelerators.cpu_execution_accelerator.add(name=name, parameters=own)
    if stage not in VICTIM_STAGES or not manifest.requests_apart:
        join_requests(config, joined, settings.queue_delay_us)
    if _wants_padding(stage, manifest):
        _warm_up(config, joined)


def _gpu_accelerators(stage: str, manifest: Manifest) -> dict[str, dict[str, str]]:
    if stage not in VICTIM_STAGES:
        return {"cuda": {key: str(value) for key, value in EXACT_CUDA.items()}}
    kept = dict(manifest.old_hardware.gpu_accelerators) if manifest.old_hardware else {}
    if providers := manifest.deployment.settings(stage).providers:
        tensorrt = kept.pop("tensorrt", {})
        kept |= {"tensorrt": tensorrt} if TENSORRT in by_name(providers) else {}
    return kept


def _wants_padding(stage: str, manifest: Manifest) -> bool:
    if stage in VICTIM_STAGES and manifest.requests_apart:
        return False
    may_get_a_gpu = any(group.kind != "KIND_CPU" for group in groups_of(stage, manifest))
    return may_get_a_gpu and "tensorrt" not in _gpu_accelerators(stage, manifest)


def _warm_up(config: ModelConfig, most: int) -> None:
    """So that CUDA has planned for each size before a request brings it."""
    for rows in padded_sizes(min(most, config.max_batch_size)):
        sample = config.model_warmup.add(name=f"batch of {rows}", batch_size=rows)
        for port in config.input:
            given = sample.inputs[port.name]
            given.data_type, given.dims[:], given.zero_data = port.data_type, port.dims, True


def _profile(config: ModelConfig) -> dict[str, str]:
    """Without one, TensorRT builds its engine again for each larger batch, inside a request."""
    port, most = config.input[0], config.max_batch_size
    rows = {"min": 1, "opt": min(USUAL_BATCH, most), "max": most}
    return {
        f"trt_profile_{end}_shapes": f"{port.name}:{'x'.join(map(str, [count, *port.dims]))}"
        for end, count in rows.items()
    }


def _analyzer(blueprint: Blueprint) -> onnx.ModelProto:
    image = blueprint.victim.spec.input
    example = {INPUT: np.zeros((1, *image.shape), image.dtype)}
    try:
        model = trace(DctAnalyzer(blueprint, Runtime.of("onnx", threads=1)).formula, example)
    except UntraceableError as error:
        remedy = "An older shield gets a witness that does when it is fitted again"
        raise _refusal(f"its image analyzer does not make one graph: {error}. {remedy}") from None
    for crossing in victim.find_crossings(model):
        raise _refusal(f"its image analyzer's {crossing}")
    return model


def _half(data: bytes) -> onnx.ModelProto:
    victim.check_half(data)
    model = onnx.load_from_string(data)
    if (rows := declared_shape(model.graph.input[0])[0]) > 0:
        raise _refusal(f"its victim takes batches of {rows} alone")
    return model


def _wired(
    model: onnx.ModelProto, step: Step, tensors: Mapping[str, TensorSpec], sent: str | None
) -> bytes:
    """A stage that reads the image also waits for its ticket, which it then ignores."""
    whole, [read] = ir.from_proto(model), step.inputs.values()
    graph, spec = whole.graph, tensors[read]
    inner, results = graph.inputs[0], list(graph.outputs)
    given = _port(read, spec, sent if read == INPUT else None)
    cast = ir.node("Cast", [given], {"to": int(ir.DataType.from_numpy(np.dtype(spec.dtype)))})
    graph.insert_before(graph[0], cast)
    graph.outputs.clear()
    inner.replace_all_uses_with(cast.outputs[0])
    ticket = ir.val(TICKET, ir.DataType.INT64, ["n", 1])
    graph.inputs[:] = [given, ticket] if read == INPUT else [given]
    for name, result in zip(step.outputs, results, strict=False):
        port = _port(name, with_an_axis(tensors[name]))
        sizes = np.array([0, *with_an_axis(tensors[name]).shape], np.int64)  # 0 keeps an axis.
        shape = ir.node("Constant", [], {"value": ir.tensor(sizes)})
        source = cast.outputs[0] if result is inner else result
        graph.extend([shape, ir.node("Reshape", [source, *shape.outputs], outputs=[port])])
        graph.outputs.append(port)
    RemoveUnusedNodesPass()(whole)
    NameFixPass()(whole)
    return ir.to_proto(whole).SerializeToString()


def _port(name: str, spec: TensorSpec, dtype: str | None = None) -> ir.Value:
    return ir.val(name, ir.DataType.from_numpy(np.dtype(dtype or spec.dtype)), ["n", *spec.shape])


def _refusal(cause: str) -> InputError:
    return InputError(f"This shield needs another layout than native, since {cause}.")
