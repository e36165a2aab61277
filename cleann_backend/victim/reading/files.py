"""Read an ONNX file and its side files, and nothing outside its folder."""

import os
import string
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto, TensorProto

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
    places = [(tensor, *_place(tensor, path)) for tensor in stored_apart(model)]
    # Many tensors may name the same bytes, so they are counted before any is read.
    check_size(size + sum(length for *_, length in places))
    for tensor, file, offset, length in places:
        try:
            with file.open("rb") as stream:
                stream.seek(offset)
                tensor.raw_data = stream.read(length)
        except OSError as error:
            raise InputError(f"the victim's side file cannot be read: {error}") from error
        if len(tensor.raw_data) < length:
            raise InputError(f"the victim's side file cannot be read: {file} is cut short")
        tensor.data_location = TensorProto.DEFAULT
        del tensor.external_data[:]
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


def _place(tensor: TensorProto, model: Path) -> tuple[Path, int, int]:
    """The tensor's file, offset and length.

    A cache links a model and its side file into one folder of blobs, so that folder is its own too.
    """
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location, folder = entries.get("location", ""), model.parent.resolve()
    try:
        named = Path(os.path.normpath(folder / location))
        file = named.resolve()
        offset, length = (int(entries.get(key, 0)) for key in ("offset", "length"))
        present = file.is_file()
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"the victim names side file {location!r} wrongly: {error}") from error
    if not named.is_relative_to(folder):
        raise InputError(f"the victim's side file {location!r} lies outside its folder")
    if not (file.is_relative_to(folder) or file.parent == model.resolve().parent):
        raise InputError(
            f"the victim's side file {location!r} is a link to a file that lies outside its "
            "folder: if that file is the right one, copy it in the link's place"
        )
    if not present:
        raise InputError(f"the victim's side file {location!r} is missing: put it in {folder}")
    if _is_private(named.relative_to(folder), file):
        raise InputError(
            f"the victim's side file {location!r} is hidden or is text, so it holds no weights: "
            "the victim may be trying to copy it into its answers"
        )
    if min(offset, length) < 0 or offset > file.stat().st_size:
        raise InputError(f"the victim names side file {location!r} wrongly: it has no such bytes")
    return file, offset, length or file.stat().st_size - offset


def _is_private(named: Path, file: Path) -> bool:
    """Keys, tokens and settings, for a victim that was saved among a user's other files."""
    with file.open("rb") as stream:
        start = set(stream.read(4096))
    # A tensor that repeats a value or two may well look like letters.
    is_text = len(start) > 8 and start <= set(string.printable.encode())
    return is_text or any(part.startswith(".") for part in named.parts)
