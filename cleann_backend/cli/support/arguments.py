"""Arguments that several verbs take."""

from pathlib import Path
from typing import Annotated

import typer

FAILED_GATE = 3
"""The exit code of a command that worked, and whose answer is no."""

VictimPath = Annotated[
    Path,
    typer.Argument(
        metavar="VICTIM", help="An ONNX file, or a Triton or Hugging Face model's folder."
    ),
]
TrustVictim = Annotated[
    bool,
    typer.Option("--trust-victim", help="Load a .pt2 or TorchScript file, which can run code."),
]
ShieldPath = Annotated[
    Path, typer.Argument(metavar="SHIELD", help="A folder that `cleann fit` wrote.")
]
ShieldOrServed = Annotated[
    Path,
    typer.Argument(metavar="SHIELD", help="A shield's folder, or a served one as REPOSITORY/NAME."),
]
ServedModel = Annotated[
    Path, typer.Argument(metavar="MODEL_FOLDER", help="A served shield, as REPOSITORY/NAME.")
]
ImagePaths = Annotated[
    list[Path],
    typer.Argument(metavar="IMAGES", help="Folders, image files, .npy or .npz files."),
]
TargetName = Annotated[
    str, typer.Argument(metavar="TARGET", help="A shield's folder, or grpc://HOST:PORT/NAME.")
]
ProviderList = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAMES",
        help="ONNX Runtime's, best first, as CUDAExecutionProvider or "
        "'{CUDAExecutionProvider: {device_id: 1}}'.",
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
Servers = Annotated[
    list[str] | None,
    typer.Option(metavar="grpc://HOST:PORT", help="A running server to switch over. Repeatable."),
]
Header = Annotated[
    str | None,
    typer.Option(metavar="KEY=VALUE", envvar="CLEANN_HEADER", help="Sent to each --server."),
]
Reason = Annotated[str | None, typer.Option(metavar="TEXT", help="Why, for `cleann history`.")]
Originals = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Where a replaced model is kept.", show_default="REPOSITORY-originals"
    ),
]
