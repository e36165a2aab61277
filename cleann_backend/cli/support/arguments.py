"""Arguments that several verbs take."""

from pathlib import Path
from typing import Annotated

import typer

ShieldPath = Annotated[
    Path, typer.Argument(metavar="SHIELD", help="A folder that `cleann fit` wrote.")
]
ImagePaths = Annotated[
    list[Path],
    typer.Argument(metavar="IMAGES", help="Folders, image files, .npy or .npz files."),
]
TargetName = Annotated[
    str, typer.Argument(metavar="TARGET", help="A shield's folder, or grpc://HOST:PORT/NAME.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
