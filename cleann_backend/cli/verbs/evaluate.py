"""`cleann evaluate`: how well a shield does on images whose nature is known."""

import json
from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import FAILED_GATE, AsJson, ProviderList, TargetName
from cleann_backend.cli.support.console import Skipped, note, table
from cleann_backend.errors import InputError
from cleann_backend.report.text import percent

Limit = Annotated[
    float | None, typer.Option(metavar="RATE", help="Exit with 3 past this share, from 0 to 1.")
]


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
    min_accuracy: Limit = None,
    max_false_alarms: Limit = None,
    max_attack_served: Limit = None,
    min_detection: Limit = None,
    max_attack_success: Limit = None,
    min_label_recovery: Limit = None,
    providers: ProviderList = None,
) -> None:
    """Measure accuracy, false alarms, attack success and label recovery."""
    from cleann_backend.cli.support.measuring import measure
    from cleann_backend.cli.support.providers import read_providers
    from cleann_backend.cli.support.targets import open_target
    from cleann_backend.report.figures import TITLES, breaches

    if bool(triggered) != (target is not None):
        raise InputError("--triggered and --target go together: give both or neither")
    floors = {
        "accuracy": min_accuracy,
        "detection": min_detection,
        "label_recovery": min_label_recovery,
    }
    ceilings = {
        "false_alarms": max_false_alarms,
        "attack_served": max_attack_served,
        "attack_success": max_attack_success,
    }
    if not all(limit is None or 0 <= limit <= 1 for limit in (floors | ceilings).values()):
        raise InputError("a limit is a share from 0 to 1, such as 0.02 for 2%")
    skipped = Skipped()
    with open_target(shield, read_providers(providers)) as opened:
        figures = measure(opened, clean, triggered or [], target, classes, skipped)
    missed = list(breaches(figures, floors, ceilings))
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
    if missed:
        for line in missed:
            note(line)
        raise typer.Exit(FAILED_GATE)
