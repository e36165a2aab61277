"""An overlay's two files, checked before any board is touched."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path

from pynq.pl_server.embedded_device import parse_bit_header
from pynqmetadata.frontends import Metadata
from pynqmetadata.views.runtime import RuntimeMetadataParser

from cleann_backend.errors import InputError


@dataclass(frozen=True)
class Overlay:
    path: Path
    digest: str
    """Of both files, so that a rebuild under the same name is a different overlay."""
    address: int
    span: int
    control: int
    job_line: int
    """The last two are register offsets."""


def read_overlay(path: Path, known: Overlay | None = None) -> Overlay:
    """The overlay at `path`: `known`, with no parsing, if the files have not changed."""
    if path.suffix != ".bit":
        raise InputError(f"The overlay must be a .bit file, with its .hwh beside it, not {path}.")
    handoff = path.with_suffix(".hwh")
    try:
        bitstream = path.read_bytes()
        digest = hashlib.sha256(bitstream + handoff.read_bytes()).hexdigest()
    except OSError as error:
        raise InputError(
            f"Cannot read the overlay file {error.filename}: {error.strerror}."
        ) from error
    if known and known.digest == digest:
        return known

    # pynq's parsers raise whatever they happen to meet.
    try:
        parse_bit_header(bitstream)
    except Exception as error:
        raise InputError(f"{path} is not a whole Xilinx bitstream.") from error
    try:
        blocks = RuntimeMetadataParser(Metadata(input=str(handoff))).ip_dict.values()
    except Exception as error:
        raise InputError(f"{handoff} is not a hardware hand-off file: {error}") from error

    _check_clock(handoff)
    for block in blocks:
        registers = block.get("registers", {})
        if ":cleann_core:" in block["type"] and {"CTRL", "job_line"} <= registers.keys():
            control, job_line = (registers[name]["address_offset"] for name in ("CTRL", "job_line"))
            return Overlay(path, digest, block["phys_addr"], block["addr_range"], control, job_line)
    raise InputError(f"{handoff} has no cleann_core with the registers CTRL and job_line.")


def _check_clock(handoff: Path) -> None:
    """A core that runs faster than its timing was closed at gives wrong answers, and no error."""
    parameter = r'"PSU__CRL_APB__PL0_REF_CTRL__SRCSEL"\s+VALUE="(\w+)"'
    source = re.search(parameter, handoff.read_text(errors="replace"))
    if source and source[1] != "IOPLL":
        raise InputError(
            f"{handoff} clocks the core from {source[1]}, and pynq would use IOPLL, perhaps at "
            "another speed: build the overlay again with `make -C fpga`."
        )
