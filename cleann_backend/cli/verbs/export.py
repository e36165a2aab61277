"""`cleann export`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cleann_backend.errors import InputError

Layout = StrEnum("Layout", ["ensemble", "fused"])
EngineName = StrEnum("EngineName", ["cpu", "torch", "fpga"])
OnBoardError = StrEnum("OnBoardError", ["cpu", "fail"])


def export(
    shield: Annotated[Path, Argument(help="What `cleann fit` wrote.")],
    repository: Annotated[Path, Option(metavar="DIR", help="A Triton model repository.")],
    name: Annotated[
        str | None, Option(help="What clients call the model.", show_default="the shield's name")
    ] = None,
    config: Annotated[Path | None, Option(metavar="YAML", help="Deployment settings.")] = None,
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
    server: Annotated[
        list[str] | None,
        Option(metavar="grpc://HOST:PORT", help="A running server to switch over. Repeatable."),
    ] = None,
    header: Annotated[
        str | None,
        Option(metavar="KEY=VALUE", envvar="CLEANN_HEADER", help="Sent to each --server."),
    ] = None,
) -> None:
    """Write or replace a shield's models in a Triton repository."""
    from cleann_backend.settings import read_settings
    from cleann_backend.triton import repository as writer
    from cleann_backend.triton.client import Control
    from cleann_backend.triton.deployment import Deployment

    options = {
        "layout": layout and layout.value,
        "engine": engine and engine.value,
        "overlay": overlay,
        "board": board,
        "on_board_error": on_board_error and on_board_error.value,
    }
    deployment = read_settings(config, Deployment, options)
    servers = [Control(url, headers=_headers(header)) for url in server or []]
    name = shield.resolve().name if name is None else name
    done = writer.export(shield, repository, name, deployment, servers=servers)
    print(f"Wrote {' and '.join(done.models)} to {repository}, as generation {done.generation}.")
    if done.kept:
        print(
            f"Kept {', '.join(done.kept)}, which a running server may still use. To clear, export "
            f"again with --server, or in {writer.GRACE_SECONDS // 60} minutes."
        )


def _headers(header: str | None) -> dict[str, str]:
    if header is None:
        return {}
    key, equals, value = header.partition("=")
    if not (key and equals):
        raise InputError("--header is not of the form KEY=VALUE.")
    return {key.lower(): value}
