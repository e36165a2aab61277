"""`cleann evaluate`: how well a shield does on images whose nature is known."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import AsJson, TargetName
from cleann_backend.cli.support.console import Skipped, table
from cleann_backend.errors import InputError
from cleann_backend.report.text import percent


def evaluate(
    shield: TargetName,
    clean: Annotated[
        list[Path], typer.Option(metavar="IMAGES", help="Clean images that the fit did not see.")
    ],
    triggered: Annotated[
        list[Path] | None, typer.Option(metavar="IMAGES", help="Images that carry the trigger.")
    ] = None,
    target: Annotated[int | None, typer.Option(help="The class that the trigger gives.")] = None,
    classes: Annotated[
        Path | None, typer.Option(help="A text file of class names, one a line, from class 0.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Measure accuracy, false alarms, attack success and label recovery."""
    from cleann_backend.cli.support.measuring import measure
    from cleann_backend.cli.support.targets import open_target
    from cleann_backend.report.figures import TITLES

    if bool(triggered) != (target is not None):
        raise InputError("--triggered and --target go together: give both or neither")
    skipped = Skipped()
    with open_target(shield) as opened:
        figures = measure(opened, clean, triggered or [], target, classes, skipped)
    if as_json:
        print(
            json.dumps({name: figures[name].share if name in figures else None for name in TITLES})
        )
    else:
        table(
            (TITLES[name], percent(figure.share), f"{figure.hits:,} of {figure.images:,}")
            for name, figure in figures.items()
        )
    skipped.fail_if_any()
