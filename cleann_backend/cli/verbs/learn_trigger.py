"""`cleann learn-trigger`: from flagged inputs to a shield that catches and undoes their trigger."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import ImagePaths, ShieldOrServed
from cleann_backend.cli.support.console import table
from cleann_backend.cli.support.outputs import check_output, write_output
from cleann_backend.report.text import percent


def learn_trigger(
    shield: ShieldOrServed,
    images: ImagePaths,
    out: Annotated[Path, typer.Option(help="The new shield's folder.")],
    picture: Annotated[
        Path | None, typer.Option(help="Where to draw the trigger.", show_default="OUT-trigger.png")
    ] = None,
    traffic: Annotated[
        list[Path] | None,
        typer.Option(metavar="IMAGES", help="A sample of all inputs, to tell drift from attack."),
    ] = None,
) -> None:
    """Learn each trigger in flagged inputs, such as Triton's quarantine, to catch and undo it."""
    from cleann_backend.cli.support.fitting import (
        check_shield_output,
        readable_images,
        shield_blueprint,
    )
    from cleann_backend.report.triggers import as_picture, target_of
    from cleann_backend.shield import Shield

    picture = picture or Path(f"{out if out.name else out.resolve()}-trigger.png")
    check_shield_output(out)
    check_output(picture, ".png")
    old, files = Shield(shield_blueprint(shield)), readable_images(images)
    new, trigger = old.learn_trigger(files, traffic=readable_images(traffic) if traffic else ())
    drawing = as_picture(trigger, new.blueprint)
    new.save(out)
    write_output(picture, drawing)
    spec = new.blueprint.victim.spec
    acts = [
        (
            each.act.capitalize(),
            f"trigger {each.id}, for {target_of(each.target, spec)}, since {each.reason}",
        )
        for each in trigger.changes
    ]
    acts += [
        ("Kept out", f"trigger {each.id}, which a person took out, is in {each.inputs:,} images")
        for each in trigger.returns
    ]
    table(
        [
            *acts,
            ("Target class", target_of(trigger.target, spec).removeprefix("class ")),
            ("Learned from", f"{trigger.used:,} of {len(files):,} images"),
            ("Recognised in", f"{percent(trigger.recognised)} of them, each held out"),
            ("Undone on", f"{percent(trigger.undone)} of them"),
            ("Picture", str(picture)),
            ("Shield", str(out)),
        ]
    )
