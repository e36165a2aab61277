"""Read one model's folder in a Triton repository, and take the victim as Triton serves it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Self

from google.protobuf import text_format
from onnx import ModelProto
from tritonclient.grpc.model_config_pb2 import ModelConfig, ModelInput

from cleann_backend.errors import InputError
from cleann_backend.limits import MAX_NAMES_BYTES
from cleann_backend.user_files import read_text
from cleann_backend.victim.graphs import declare, declared_shape
from cleann_backend.victim.spec import Layout

CONFIG = "config.pbtxt"
_ONNX, _TORCHSCRIPT = "model.onnx", "model.pt"
FILE_KEY = "cleann_model_file"
"""The parameter in which a shield notes its victim's file, since an ensemble can name none."""
_BACKENDS = {
    ".plan": "tensorrt",
    ".engine": "tensorrt",
    ".trt": "tensorrt",
    ".savedmodel": "tensorflow",
    ".graphdef": "tensorflow",
    ".pt": "pytorch",
    ".onnx": "onnxruntime",
    ".xml": "openvino",
    ".py": "python",
}
"""By a model file's suffix, in the order in which Triton looks."""
_VERSION = re.compile("0|[1-9][0-9]{0,17}")
_LAYOUTS: dict[int, Layout] = {ModelInput.FORMAT_NCHW: "NCHW", ModelInput.FORMAT_NHWC: "NHWC"}


@dataclass(frozen=True)
class ModelFolder:
    path: Path
    config: ModelConfig
    """As written, and empty if there is no file: Triton fills in the rest from the model."""
    versions: tuple[int, ...]
    """Those that Triton loads, oldest first."""
    present: tuple[int, ...] = ()
    """Those that have a folder."""

    @property
    def name(self) -> str:
        return self.config.name or self.path.resolve().name

    @property
    def version(self) -> int:
        """The one that answers a client who names none."""
        return self.versions[-1]

    @property
    def shielded(self) -> bool:
        return any(key.startswith("cleann_") for key in self.config.parameters)

    @property
    def backend(self) -> str:
        """As stated, or as Triton tells it from the files. Empty if it cannot."""
        if stated := self.config.backend or self.config.platform.partition("_")[0]:
            return stated
        if chosen := self.config.default_model_filename:
            return _BACKENDS.get(PurePath(chosen).suffix, "")
        found = (name for end, name in _BACKENDS.items() if (self._home / f"model{end}").exists())
        return next(found, "")

    @property
    def _home(self) -> Path:
        return self.path / str(self.version)

    def at(self, version: int) -> Self:
        return replace(self, versions=(version,))

    def to_fit(self) -> Self:
        """A shield holds Triton to its own version, and a newer folder is waiting for its own."""
        return self.at(self.present[-1]) if self.shielded else self

    def model_file(self) -> Path:
        """The first of `readable_files`."""
        if files := self.readable_files():
            return files[0]
        if len(several := sorted(file.name for file in self._home.glob("*.onnx"))) > 1:
            raise InputError(
                f"{self._home} has {' and '.join(several)}: call the one that the model was "
                f"built from {_ONNX}"
            )
        if self.shielded:
            raise InputError(f"{self.path} is already a shield: give the model that it guards")
        raise InputError(
            f"{self._home} has no {_ONNX}"
            + (f" (it is a model for {self.backend!r})" if self.backend else "")
            + ": give the classifier's own folder, or put the ONNX file that it was built from "
            "beside it"
        )

    def readable_files(self) -> list[Path]:
        """The ONNX file that is served or that the model was built from, and any TorchScript."""
        onnx, script = self._find(_ONNX, "onnxruntime"), self._find(_TORCHSCRIPT, "pytorch")
        onnx = onnx / _ONNX if onnx and onnx.is_dir() else onnx  # With side files, it is a folder.
        if onnx and self.backend == "onnxruntime":
            return [onnx]
        return [file for file in (onnx, script) if file]

    def _find(self, usual: str, backend: str) -> Path | None:
        """The file that the config names, or its namesake, or the usual one, or the only one."""
        suffix, names = PurePath(usual).suffix, [usual]
        noted = self.config.parameters.get(FILE_KEY)
        if chosen := self.config.default_model_filename or (noted and noted.string_value):
            ending = PurePath(_inner(chosen, "default_model_filename")).suffix
            stated = "" if self.shielded else self.backend
            is_ours = (_BACKENDS.get(ending) or stated or "onnxruntime") == backend
            names.insert(0, chosen if is_ours else chosen.removesuffix(ending) + suffix)
        for file in (self._home / name for name in names):
            if file.exists():
                return file
        for home in [self._home, self.path] if len(self.present) == 1 else [self._home]:
            if len(files := [*home.glob(f"*{suffix}")]) == 1:
                return files[0]
        return None

    def label_files(self) -> dict[str, Path]:
        """By the name of the output that each is for."""
        files = {
            output.name: self.path / _inner(output.label_filename, "label_filename")
            for output in self.config.output
            if output.label_filename
        }
        for file in files.values():
            if not file.resolve().is_relative_to(self.path.resolve()):
                raise InputError(f"the label file {file} is a link that leaves the model's folder")
        return files

    def labels(self) -> dict[str, tuple[str, ...]]:
        """The lines of each output's label file. A blank one still counts as a class."""
        texts = {name: _read_text(file).rstrip() for name, file in self.label_files().items()}
        return {name: tuple(map(str.strip, text.split("\n"))) for name, text in texts.items()}


def read_model_folder(path: Path) -> ModelFolder:
    try:
        folders = [child.name for child in path.iterdir() if child.is_dir()]
    except OSError as error:
        raise InputError(f"cannot read the model folder {path}: {error.strerror}") from error
    present = sorted(int(name) for name in folders if _VERSION.fullmatch(name))
    if not present:
        raise InputError(
            f"{path} is not a file, nor a Triton model's folder: it has no version such as 1/, "
            "and no config.json, as a Hugging Face model's has"
        )
    config = _read_config(path / CONFIG)
    versions = _loaded(present, config)
    if not versions:
        raise InputError(f"the version_policy in {path / CONFIG} allows none of {present}")
    return ModelFolder(path, config, tuple(versions), tuple(present))


def _loaded(present: list[int], config: ModelConfig) -> list[int]:
    policy = config.version_policy
    match policy.WhichOneof("policy_choice"):
        case "all":
            return present
        case "specific":
            return [version for version in present if version in policy.specific.versions]
        case "latest":
            return present[max(len(present) - policy.latest.num_versions, 0) :]
    return present[-1:]


def _read_config(path: Path) -> ModelConfig:
    if not path.exists():
        return ModelConfig()
    try:
        # The server may be newer than the client that is installed here.
        return text_format.Parse(_read_text(path), ModelConfig(), allow_unknown_field=True)
    except (text_format.ParseError, RecursionError) as error:
        raise InputError(f"{path} is not a Triton model's config: {str(error)[:200]}") from None


def _inner(name: str, key: str) -> str:
    """The config is the supplier's too, and must not pull in a file from elsewhere."""
    if PurePath(name).is_absolute() or ".." in PurePath(name).parts or "\0" in name:
        raise InputError(f"{key} is {name!r}, which lies outside the model's folder")
    return name


def _read_text(path: Path) -> str:
    try:
        if not path.is_file():  # Reading a pipe would wait for ever.
            raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    return read_text(path, MAX_NAMES_BYTES)


def layout_of(folder: ModelFolder) -> Layout | None:
    return next((_LAYOUTS.get(tensor.format) for tensor in folder.config.input), None)


def input_shape(folder: ModelFolder, example: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """One image's, for a model that declares none itself. `example` fills what is left free."""
    for tensor in folder.config.input[:1]:
        stated = list(tensor.reshape.shape or tensor.dims)
        stated = stated[1:] if len(stated) == 4 and not folder.config.max_batch_size else stated
        if min(stated, default=0) > 0:
            return tuple(stated)
        if example and len(example) == len(stated):
            return tuple(
                own if size < 1 else size for size, own in zip(stated, example, strict=True)
            )
    return example


def graph_names(config: ModelConfig, own: Sequence[str]) -> dict[str, str]:
    """From the config's name for each output to the graph's, of which `own` are all, in order.

    PyTorch's backend goes by a number after two underscores, or else by the config's order, and
    TensorFlow's has names of its own. So where no name is shared, an ONNX source goes by place.
    """
    by_place = not any(tensor.name in own for tensor in config.output)
    names = {}
    for place, tensor in enumerate(config.output):
        numbered = re.fullmatch(r".*__(\d{1,6})", tensor.name)
        place = int(numbered[1]) if numbered else place
        guesses = [tensor.name, f"output_{tensor.name}", f"output_{place}"]
        if place == 0:
            guesses.append("output")
        placed = by_place and (numbered or len(own) == len(config.output) == 1)
        if found := [name for name in guesses if name in own] or (placed and own[place:]):
            names[tensor.name] = found[0]
    return names


def narrow(model: ModelProto, folder: ModelFolder, chosen_output: str | None) -> None:
    """Fix the sizes that the config fixes, and drop the outputs that it hides. In place."""
    graph, source = model.graph, model.graph.input[0]
    rows, *own = declared_shape(source)
    for tensor in folder.config.input[:1]:
        stated = list(tensor.reshape.shape or tensor.dims)[-len(own) :]
        if len(stated) == len(own):
            shape = [size if size > 0 else fixed for size, fixed in zip(own, stated, strict=True)]
            source.CopyFrom(declare(source.name, source.type.tensor_type.elem_type, (rows, *shape)))
    listed = graph_names(folder.config, [output.name for output in graph.output]).values()
    shown = [output for output in graph.output if output.name in listed]
    if shown and chosen_output is None:
        del graph.output[:]
        graph.output.extend(shown)
