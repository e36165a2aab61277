"""Tell PyTorch's kinds of file apart without loading them, since loading can run their code."""

import zipfile
from pathlib import Path, PurePosixPath
from typing import Literal, TypeAlias

from cleann_backend.errors import InputError

PytorchFormat: TypeAlias = Literal["TorchScript", "torch.export"]

_ZIP = b"PK\x03\x04"
_PICKLE = b"\x80\x02"


def pytorch_format(path: Path, trust: bool) -> PytorchFormat | None:
    """The kind of a file that may be loaded, judged by content, or None if it is not PyTorch's."""
    with path.open("rb") as file:
        start = file.read(len(_ZIP))
    members = _member_names(path) if start == _ZIP else set()
    kind: PytorchFormat
    if members & {"archive_format", "serialized_exported_program.json"}:
        kind = "torch.export"
    elif "constants.pkl" in members:
        kind = "TorchScript"
    elif "data.pkl" in members or start.startswith(_PICKLE):
        raise InputError(
            f"{path} is a pickled checkpoint, which is never loaded: build the model in Python, "
            "then pass it to Shield.fit or write it out with torch.onnx.export"
        )
    else:
        return None
    if not trust:
        raise InputError(
            f"{path} is a {kind} file, and loading one can run code from it: ask for ONNX, "
            "or pass --trust-victim (trust_victim=True in Python) if you trust its author"
        )
    return kind


def is_archive(path: Path) -> bool:
    """As every PyTorch file that can be loaded is, and no ONNX file."""
    with path.open("rb") as file:
        return file.read(len(_ZIP)) == _ZIP


def _member_names(path: Path) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {PurePosixPath(name).name for name in archive.namelist()}
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"the victim {path} is a damaged zip archive: {error}") from error
