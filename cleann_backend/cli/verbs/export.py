"""`cleann export`"""

import shlex
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Option

from cleann_backend.cli.support.arguments import Header, Originals, Servers, ShieldOrServed
from cleann_backend.cli.support.console import warn
from cleann_backend.report.text import printable

Mode = StrEnum("Mode", ["enforce", "watch"])
Layout = StrEnum("Layout", ["ensemble", "fused"])
EngineName = StrEnum("EngineName", ["cpu", "numpy", "torch", "fpga"])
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
        Path | None,
        Option(metavar="YAML", help="Deployment settings.", show_default="those that are served"),
    ] = None,
    layout: Annotated[
        Layout | None, Option(help="A model a stage, or one in all.", show_default="ensemble")
    ] = None,
    engine: Annotated[
        EngineName | None, Option(help="Where the analyzers compute.", show_default="cpu")
    ] = None,
    overlay: Annotated[
        Path | None, Option(metavar="FILE", help="The fpga engine's .bit file.")
    ] = None,
    board: Annotated[
        str | None, Option(metavar="HOST:PORT", help="A board that runs PYNQ.remote.")
    ] = None,
    on_board_error: Annotated[
        OnBoardError | None, Option(help="What follows a lost board.", show_default="cpu")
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
        Mode | None, Option(help="Under watch, no answer is changed.", show_default="enforce")
    ] = None,
    model_version: Annotated[
        int | None,
        Option(
            min=0,
            help="The version of --like that the shield was fit on, if its weights cannot tell.",
        ),
    ] = None,
) -> None:
    """Write or replace a shield's models in a Triton repository."""
    from cleann_backend.cli.support.servers import connect, tell_kept
    from cleann_backend.settings import read_settings
    from cleann_backend.triton import repository as writer
    from cleann_backend.triton.deployment import Deployment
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
    deployment = read_settings(config, Deployment, options) if config else options
    if name is None:
        name = read_model_folder(local_path(like)).name if like else shield.resolve().name
    done = writer.export(
        shield,
        repository,
        name,
        deployment,
        servers=connect(server, header),
        like=like,
        drop_in=drop_in,
        originals=originals,
        model_version=model_version,
    )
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
