"""Turn whatever the user has into a checked ONNX graph that takes images."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from onnx import ModelProto

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import declared_shape, with_input_shape
from cleann_backend.victim.reading.classes import stated_classes
from cleann_backend.victim.reading.files import check_size, read_onnx, refuse_side_files
from cleann_backend.victim.reading.fingerprints import (
    archive_fingerprint,
    file_sha256,
    graph_fingerprint,
)
from cleann_backend.victim.reading.huggingface import HubFolder, read_hub_folder
from cleann_backend.victim.reading.inputs import check_input, image_input, with_batch_axis
from cleann_backend.victim.reading.pytorch_files import pytorch_format
from cleann_backend.victim.reading.tidy import tidy
from cleann_backend.victim.safety.rules import UnboundedWorkError, check_fixed_work
from cleann_backend.victim.safety.sandbox import run_trial
from cleann_backend.victim.safety.validity import check_valid, malformed_as_input_error
from cleann_backend.victim.spec import Layout, VictimOptions, channels_first

if TYPE_CHECKING:
    import torch

VictimSource: TypeAlias = "str | os.PathLike[str] | ModelProto | torch.nn.Module"
Original: TypeAlias = Callable[[Array], list[Array]]


@dataclass(frozen=True)
class VictimGraph:
    """A whole victim that has passed the checks. A free size in `input` is -1."""

    model: ModelProto
    input: TensorSpec
    layout: Layout
    original: Original | None = None
    """Runs the PyTorch model that the graph was converted from."""
    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The class names that came with the victim, by output."""
    notes: tuple[str, ...] = ()
    sha256: str | None = None
    """Of the file, if it came from one."""
    fingerprint: str | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    multi_label: bool | None = None
    """If its makers say."""

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Channels, height and width, whatever the layout."""
        return channels_first(self.input.image_axes, self.layout)


def load_victim(
    source: VictimSource,
    options: VictimOptions | None = None,
    trust: bool = False,
    example_shape: tuple[int, ...] | None = None,
) -> VictimGraph:
    """Read and check a victim: an ONNX file or model, a Triton or Hugging Face model's folder, a
    PyTorch module or, given `trust`, a PyTorch file.

    `example_shape` is the images' own, as (C, H, W). A module or a TorchScript file, which
    declares no input, needs it; a flat input is unflattened by it.
    """
    options = options or VictimOptions()
    folder, path = None, Path(source) if isinstance(source, str | os.PathLike) else None
    hub = read_hub_folder(path) if path else None
    if hub:
        source = hub.onnx_file() or hub.safetensors()[0]
    elif path and path.is_dir():
        # No other victim needs Triton's client.
        from cleann_backend.victim.reading import model_folder

        folder = model_folder.read_model_folder(path).to_fit()
        source = folder.model_file()
    layout = options.layout or (model_folder.layout_of(folder) if folder else None)
    shape = _in_layout(example_shape, layout)
    shape = model_folder.input_shape(folder, shape) if folder else shape
    unconverted = hub if hub and not hub.onnx_file() else None
    model, original = _convert(unconverted, shape) if unconverted else _read(source, trust, shape)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    file = Path(source) if isinstance(source, str | os.PathLike) else None
    class_names, multi_label = stated_classes(file or source, metadata)
    sha256 = unconverted.sha256() if unconverted else file_sha256(file) if file else None
    fingerprint = None if original else graph_fingerprint(model)
    if original and file and not unconverted:
        fingerprint = archive_fingerprint(file)
    with malformed_as_input_error():
        model, labels = tidy(model)
        check_input(model)
        notes = [f"The victim's map {name!r} is served as a tensor." for name in labels]
        notes += with_batch_axis(model)
        if class_names:
            labels.setdefault(_labelled_output(model), class_names)
        if hub and file:
            notes.append(f"The victim is {file.relative_to(hub.path)} in its Hugging Face folder.")
        if folder:
            own = model_folder.graph_names(
                folder.config, [value.name for value in model.graph.output]
            )
            if original:
                original = _giving_names(original, model)
            model_folder.narrow(model, folder, options.output)
            labels |= {own.get(name, name): lines for name, lines in folder.labels().items()}
            notes.append(f"The victim is version {folder.version} of the model {folder.name!r}.")
        model = with_input_shape(model, declared_shape(model.graph.input[0]))
        check_valid(model)
        try:
            check_fixed_work(model)
        except UnboundedWorkError as error:
            error.sha256 = sha256
            raise
        spec, layout, guesses = image_input(model, layout, example_shape)
    if -1 not in spec.shape:  # Otherwise the trial waits until images have fixed the size.
        run_trial(model)
    said = (*notes, *guesses)
    return VictimGraph(
        model,
        spec,
        layout,
        original,
        labels,
        said,
        sha256,
        fingerprint,
        metadata,
        multi_label,
    )


def _giving_names(original: Original, model: ModelProto) -> Original:
    """`original`, giving only the outputs that `model` has when it is called."""
    places = {value.name: at for at, value in enumerate(model.graph.output)}

    def run(batch: Array) -> list[Array]:
        outputs = original(batch)
        return [outputs[places[value.name]] for value in model.graph.output]

    return run


def _labelled_output(model: ModelProto) -> str:
    """The first, unless a Hugging Face module has given its logits among others."""
    names = [value.name for value in model.graph.output]
    return "output_logits" if "output_logits" in names else names[0]


def _in_layout(shape: tuple[int, ...] | None, layout: Layout | None) -> tuple[int, ...] | None:
    return (*shape[1:], shape[0]) if shape and len(shape) == 3 and layout == "NHWC" else shape


def _read(
    source: VictimSource, trust: bool, shape: tuple[int, ...] | None
) -> tuple[ModelProto, Original | None]:
    if isinstance(source, ModelProto):
        refuse_side_files(source)
        with malformed_as_input_error():
            check_size(source.ByteSize())
        copy = ModelProto()
        copy.CopyFrom(source)
        return copy, None
    if isinstance(source, str | os.PathLike):
        return _read_file(Path(source), trust, shape)
    if "torch" in sys.modules and isinstance(source, sys.modules["torch"].nn.Module):
        from cleann_backend.victim.reading.pytorch import convert_module

        return convert_module(source, shape)
    raise InputError(
        f"a victim is a path, an onnx.ModelProto or a torch.nn.Module, not {type(source).__name__}"
    )


def _convert(hub: HubFolder, shape: tuple[int, ...] | None) -> tuple[ModelProto, Original]:
    library, extra = ("timm", "timm") if hub.is_timms else ("transformers", "huggingface")
    try:
        if hub.is_timms:
            from cleann_backend.victim.reading.timm import convert_folder
        else:
            from cleann_backend.victim.reading.transformers import convert_folder
    except ImportError as error:
        raise InputError(
            f"the weights in {hub.path} need PyTorch and {library}: install the extra "
            f"`{extra}`, as in `pip install '.[{extra}]'`"
        ) from error
    return convert_folder(hub, shape)


def _read_file(
    path: Path, trust: bool, shape: tuple[int, ...] | None
) -> tuple[ModelProto, Original | None]:
    try:
        if not path.is_file():
            raise InputError(
                f"the victim {path} {'is not a file' if path.exists() else 'does not exist'}"
            )
        check_size(path.stat().st_size)
        kind = pytorch_format(path, trust)
        if kind is None:
            return read_onnx(path), None
    except OSError as error:
        raise InputError(f"cannot read the victim {path}: {error.strerror}") from error
    try:
        from cleann_backend.victim.reading.pytorch import convert_file
    except ImportError as error:
        raise InputError(f"{path} needs PyTorch: install cleann-backend[torch]") from error
    return convert_file(path, kind, shape)
