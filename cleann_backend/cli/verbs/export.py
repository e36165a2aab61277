"""`cleann export`"""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from cleann_backend.cli.support.arguments import Header, Originals, Reason, Servers, ShieldOrServed
from cleann_backend.cli.support.console import warn
from cleann_backend.errors import InputError
from cleann_backend.report.text import printable

Mode = StrEnum("Mode", ["enforce", "watch"])
Layout = StrEnum("Layout", ["ensemble", "fused", "native"])
EngineName = StrEnum("EngineName", ["auto", "cpu", "onnx", "numpy", "torch", "fpga"])
OnBoardError = StrEnum("OnBoardError", ["cpu", "fail"])


def export(
    shield: ShieldOrServed,
    repository: Annotated[Path, Option(metavar="DIR", help="A Triton model repository.")],
    name: Annotated[
        str | None,
        Option(
            help="What clients call the model.", show_default="that of --like, or else the shield's"
        ),
    ] = None,
    config: Annotated[
        Path | None, Option(metavar="YAML", help="Settings to change. The others stay as served.")
    ] = None,
    layout: Annotated[
        Layout | None,
        Option(
            help="A Python model a stage, one in all, or Triton's own backend for images.",
            show_default="as served, or ensemble",
        ),
    ] = None,
    engine: Annotated[
        EngineName | None,
        Option(help="Where the analyzers compute.", show_default="as served, or auto"),
    ] = None,
    overlay: Annotated[
        Path | None, Option(metavar="FILE", help="The fpga engine's .bit file.")
    ] = None,
    board: Annotated[
        str | None, Option(metavar="HOST:PORT", help="A board that runs PYNQ.remote.")
    ] = None,
    on_board_error: Annotated[
        OnBoardError | None,
        Option(help="What follows a lost board.", show_default="as served, or cpu"),
    ] = None,
    server: Servers = None,
    header: Header = None,
    like: Annotated[
        Path | None,
        Option(metavar="MODEL_FOLDER", help="Look as this model does, or take its place."),
    ] = None,
    drop_in: Annotated[
        bool, Option("--drop-in", help="Give NAME the victim's own outputs alone.")
    ] = False,
    originals: Originals = None,
    mode: Annotated[
        Mode | None,
        Option(help="Under watch, no answer is changed.", show_default="as served, or enforce"),
    ] = None,
    model_version: Annotated[
        int | None,
        Option(
            min=0,
            help="The version that the shield was fit on: to go back to it, or where the weights "
            "cannot be compared.",
        ),
    ] = None,
    reset_settings: Annotated[
        bool, Option("--reset-settings", help="Start from the defaults, not from what is served.")
    ] = False,
    drop_triggers: Annotated[
        bool, Option("--drop-triggers", help="Leave out what the served shield has learned.")
    ] = False,
    reason: Reason = None,
) -> None:
    """Write or replace a shield's models in a Triton repository."""
    from cleann_backend.cli.support.servers import connect, tell_kept
    from cleann_backend.settings import SettingsError, read_document
    from cleann_backend.triton import repository as writer
    from cleann_backend.triton.repository.disk import local_path
    from cleann_backend.victim.reading.model_folder import read_model_folder

    options = {
        "mode": mode and mode.value,
        "layout": layout and layout.value,
        "engine": engine and engine.value,
        "overlay": overlay,
        "board": board,
        "on_board_error": on_board_error and on_board_error.value,
    }
    # A heading whose lines are commented out must not turn its setting off, as null does.
    changes = read_document(config, blank={}) if config else {}
    changes |= {key: value for key, value in options.items() if value is not None}
    if name is None:
        name = read_model_folder(local_path(like)).name if like else shield.resolve().name
    try:
        done = writer.export(
            shield,
            repository,
            name,
            changes,
            servers=connect(server, header),
            like=like,
            drop_in=drop_in,
            originals=originals,
            model_version=model_version,
            reset_settings=reset_settings,
            drop_triggers=drop_triggers,
            reason=reason,
        )
    except SettingsError as error:
        raise InputError(f"{config}: {error}" if config else str(error)) from None
    for loss in done.losses:
        warn(f"not kept: {loss}")
    for warning in done.warnings:
        warn(warning)
    print(f"Wrote {' and '.join(done.models)} to {repository}, as generation {done.generation}.")
    for change in done.changes:
        print(printable(change))
    if done.original:
        where = ["--originals", str(originals)] if originals else []
        back = shlex.join(["cleann", "restore", str(repository / name), *where])
        print(f"The original is kept in {done.original}. To put it back: {back}")
    tell_kept(done.kept, "export")
