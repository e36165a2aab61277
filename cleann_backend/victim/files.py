"""Read an ONNX file and its side files, and nothing outside its folder."""

from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto, checker, external_data_helper

from cleann_backend import limits
from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import parts

_LFS_POINTER = b"version https://git-lfs"


def check_size(size: int) -> None:
    if size > limits.MAX_VICTIM_BYTES:
        raise InputError(
            f"the victim holds {size:,} bytes, and the limit is {limits.MAX_VICTIM_BYTES:,}"
        )


def parse(data: bytes) -> ModelProto:
    check_size(len(data))
    if data.startswith(_LFS_POINTER):
        raise InputError("the victim is a Git LFS pointer, not a model: run `git lfs pull`")
    try:
        model = ModelProto.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        model = ModelProto()
    if not model.graph.node:
        raise InputError(
            "the victim is not an ONNX model, or is cut short "
            "(tf2onnx converts Keras and TensorFlow models)"
        )
    return model


def read_onnx(path: Path) -> ModelProto:
    """The model with the weights from its side files in place."""
    size = path.stat().st_size
    check_size(size)
    model = parse(path.read_bytes())
    folder = path.parent.resolve()
    apart = stored_apart(model)
    # Many tensors may name the same bytes, so they are counted before any is read.
    check_size(size + sum(_bytes_claimed(tensor, folder) for tensor in apart))
    for tensor in apart:
        try:
            external_data_helper.load_external_data_for_tensor(tensor, str(folder))
        except (checker.ValidationError, OSError, ValueError) as error:
            raise InputError(f"the victim's side file cannot be read: {error}") from error
    return model


def refuse_side_files(model: ModelProto) -> None:
    """A model that came without a folder has nowhere that it may read from."""
    for tensor in stored_apart(model):
        raise InputError(
            f"the victim keeps tensor {tensor.name!r} in a side file, "
            "which is read only when the victim is given by its path"
        )


def stored_apart(model: ModelProto) -> list[TensorProto]:
    return [
        part
        for part in parts(model)
        if isinstance(part, TensorProto) and part.data_location == TensorProto.EXTERNAL
    ]


def _bytes_claimed(tensor: TensorProto, folder: Path) -> int:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    try:
        file = (folder / location).resolve()
        inside, present = file.is_relative_to(folder), file.is_file()
        length = int(entries.get("length", 0))
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"the victim names side file {location!r} wrongly: {error}") from error
    if not inside:
        raise InputError(f"the victim's side file {location!r} lies outside its folder")
    if not present:
        raise InputError(f"the victim's side file {location!r} is missing: put it in {folder}")
    return length if length > 0 else file.stat().st_size
