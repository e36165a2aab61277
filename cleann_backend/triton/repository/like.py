"""`--like`: hold a served model's config to the victim, and keep what a client can see of it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress

from tritonclient.grpc.model_config_pb2 import DataType, ModelConfig

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.images.convert import fits
from cleann_backend.limits import MAX_BATCH
from cleann_backend.stages.wiring import INPUT, OUTPUT
from cleann_backend.triton.contract import stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.contract.ports import other_tensors
from cleann_backend.triton.contract.tensors import FREE, Declared, data_type, inner_shape
from cleann_backend.triton.repository.autocomplete import completed
from cleann_backend.triton.repository.interface import Interface
from cleann_backend.victim.reading.files import read_onnx
from cleann_backend.victim.reading.model_folder import FILE_KEY, ModelFolder, graph_names
from cleann_backend.victim.spec import VictimSpec

_KEPT = {"name", "max_batch_size", "input", "output", "parameters", "metric_tags", "version_policy"}
_REPLACED = {"platform", "backend", "default_model_filename", "ensemble_scheduling"}
_PLACED = {"instance_group", "optimization"}
"""These go to the stages."""


def like(folder: ModelFolder, victim: VictimSpec, max_batch_size: int) -> Interface:
    """`max_batch_size` is what the stages take where the old model sets no limit."""
    old = completed(folder, victim)
    if old.HasField("sequence_batching"):
        raise InputError(f"{folder.path} serves sequences, and a shield judges each image alone.")
    config = ModelConfig(max_batch_size=min(old.max_batch_size, MAX_BATCH))
    config.metric_tags.update(old.metric_tags)
    for key in old.parameters.keys() - {stored.FACTS_KEY, stored.GENERATION_KEY}:
        config.parameters[key].CopyFrom(old.parameters[key])
    if old.default_model_filename and (files := folder.readable_files()):
        name = os.path.relpath(files[0], folder.path / str(folder.version))
        if not name.startswith(os.pardir):
            config.parameters[FILE_KEY].string_value = name
    tensors = {INPUT: _keep_input(old, config, victim)}
    tensors |= _keep_outputs(old, config, victim, _own_names(folder, old, victim))
    lists = folder.label_files()
    named = {each.label_filename: lists[each.name] for each in config.output if each.name in lists}
    for file in named.values():
        if not file.is_file():
            raise InputError(f"The label file {file} is missing.")
    labels = {name: file.read_bytes() for name, file in named.items()}
    losses = (
        *_lost_tensors(old, config),
        *_lost_requests(old, config, victim, max_batch_size),
        *_lost_models(folder),
        *_lost_settings(old),
    )
    return Interface(config, tensors, str(folder.version), labels, losses)


def _keep_input(old: ModelConfig, config: ModelConfig, victim: VictimSpec) -> TensorSpec:
    required = [tensor for tensor in old.input if not tensor.optional] or old.input
    if len(required) != 1:
        raise InputError(f"The old model needs {len(required)} inputs, and a shield takes one.")
    config.input.append(required[0])
    tensor, wanted = config.input[0], victim.input
    tensor.optional = tensor.allow_ragged_batch = False
    image = inner_shape(config, tensor)[1:]
    if victim.free_axes and fits(image, victim.accepted_input):
        wanted = wanted.model_copy(update={"shape": image})
    shape = _fit(config, tensor, wanted)
    if shape is None:
        raise InputError(_misfit(old, required[0], wanted))
    if shape != wanted.shape:
        rows = [] if config.max_batch_size else inner_shape(config, tensor)[:1]
        tensor.reshape.shape[:] = [*rows, *wanted.shape]
    return victim.input.model_copy(update={"name": tensor.name, "dtype": _type(tensor, wanted)})


def _own_names(folder: ModelFolder, old: ModelConfig, victim: VictimSpec) -> dict[str, str]:
    """From the old model's name for each output to the victim's."""
    if facts := Facts.of(old):
        served = {OUTPUT: facts.victim.output, **other_tensors(facts.victim)}
        for step in old.ensemble_scheduling.step:
            given = step.output_map.items()
            return {public: served[tensor].name for tensor, public in given if tensor in served}
    names = [spec.name for spec in (victim.output, *victim.others)]
    if not any(port.name in names for port in old.output):
        with suppress(InputError):  # Only the source still has its outputs in their first order.
            names = [value.name for value in read_onnx(folder.model_file()).graph.output]
    return graph_names(old, names)


def _keep_outputs(
    old: ModelConfig, config: ModelConfig, victim: VictimSpec, names: Mapping[str, str]
) -> dict[str, TensorSpec]:
    offered = {OUTPUT: victim.output, **other_tensors(victim)}
    by_name = {spec.name: tensor for tensor, spec in offered.items()}
    tensor_of = {theirs: by_name[ours] for theirs, ours in names.items() if ours in by_name}
    strangers = [port.name for port in old.output if port.name not in tensor_of]
    if len(strangers) == 1 and OUTPUT not in tensor_of.values():
        tensor_of[strangers[0]] = OUTPUT  # Another backend has its own names.
    kept = {}
    for port in old.output:
        if (tensor := tensor_of.get(port.name)) is None:
            continue
        config.output.append(port)
        shape = _fit(config, config.output[-1], offered[tensor])
        if shape is None:
            raise InputError(_misfit(old, port, offered[tensor]))
        kept[tensor] = TensorSpec(name=port.name, dtype=_type(port, offered[tensor]), shape=shape)
    if not kept:
        raise InputError(
            f"The old model has no output called {victim.output.name!r}, as the victim has."
        )
    return kept


def _fit(config: ModelConfig, tensor: Declared, spec: TensorSpec) -> tuple[int, ...] | None:
    """The shape that `tensor` has for one image, if it can hold `spec`.

    One with no batch axis at all is given a reshape that adds it.
    """
    if tensor.data_type != data_type(_type(tensor, spec)):
        return None
    whole = inner_shape(config, tensor)
    if whole and (shape := _same(whole[1:], spec.shape)) is not None:
        return shape
    if not config.max_batch_size and (shape := _same(whole, spec.shape)) is not None:
        tensor.reshape.shape[:] = [1, *(whole if FREE in whole else shape)]
        return shape
    return None


def _type(tensor: Declared, spec: TensorSpec) -> str:
    """A TensorRT plan may have float16 ports where its source has float32."""
    halved = tensor.data_type == DataType.TYPE_FP16 and spec.dtype == "float32"
    return "float16" if halved else spec.dtype


def _same(declared: Sequence[int], shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """`declared` with its free axes filled, if it is `shape` but for axes of length one."""
    if len(declared) == len(shape) and all(
        a in (b, FREE) for a, b in zip(declared, shape, strict=True)
    ):
        return shape
    same = [size for size in declared if size != 1] == [size for size in shape if size != 1]
    return tuple(declared) if same else None


def _misfit(old: ModelConfig, tensor: Declared, spec: TensorSpec) -> str:
    theirs = f"{DataType.Name(tensor.data_type)} {list(inner_shape(old, tensor))}"
    ours = f"{DataType.Name(data_type(spec.dtype))} {[FREE, *spec.shape]}"
    return (
        f"The old model's {tensor.name!r} is {theirs}, and the shield's victim has {ours}: "
        "fit the shield on that model."
    )


def _lost_tensors(old: ModelConfig, config: ModelConfig) -> Iterator[str]:
    kept = {tensor.name for tensor in (*config.input, *config.output)}
    for tensor in old.input:
        if tensor.name not in kept:
            yield f"the optional input {tensor.name!r}: a request that sends it is refused"
    for tensor in old.output:
        if tensor.name not in kept:
            yield f"the output {tensor.name!r}, which the shield does not hold"
    if len(config.output) > 1 and stored.FACTS_KEY not in old.parameters:
        yield (
            "the order of the outputs in an answer, which an ensemble does not fix: clients must "
            "read them by name, or name them in the request"
        )


def _lost_requests(
    old: ModelConfig, config: ModelConfig, victim: VictimSpec, max_batch_size: int
) -> Iterator[str]:
    rows, *image = inner_shape(config, config.input[0])
    if old.max_batch_size > MAX_BATCH:
        yield f"batches of over {MAX_BATCH:,} images"
    if not old.max_batch_size and rows == FREE:
        yield f"batches of over {max_batch_size:,} images: see defaults.max_batch_size"
    if FREE in image and not victim.free_axes:
        yield f"inputs of any size but {list(victim.input.shape)}, at which the shield was fit"


def _lost_models(folder: ModelFolder) -> Iterator[str]:
    for version in sorted({*folder.versions} - {folder.version}):
        yield f"version {version}: a shield has one victim, and is served as {folder.version}"


def _lost_settings(old: ModelConfig) -> Iterator[str]:
    if stored.FACTS_KEY in old.parameters:
        return
    yield "the platform, which is now `ensemble`"
    unknown = [each.name for each, _ in old.ListFields()]
    unknown = [name for name in unknown if name not in _KEPT | _REPLACED | _PLACED]
    tuning = (each.name for each, _ in old.optimization.ListFields())
    unknown += [f"optimization.{name}" for name in tuning if name != "execution_accelerators"]
    if unknown:
        yield f"{', '.join(unknown)}: the deployment's settings say how the stages run"
