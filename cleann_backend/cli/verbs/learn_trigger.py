"""`cleann learn-trigger`: from flagged inputs to a shield that catches and undoes their trigger."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import ImagePaths, ShieldPath
from cleann_backend.cli.support.console import table
from cleann_backend.cli.support.outputs import check_output, write_output
from cleann_backend.report.text import percent


def learn_trigger(
    shield: ShieldPath,
    images: ImagePaths,
    out: Annotated[Path, typer.Option(help="The new shield's folder.")],
    picture: Annotated[
        Path | None, typer.Option(help="Where to draw the trigger.", show_default="OUT-trigger.png")
    ] = None,
) -> None:
    """Learn a trigger from flagged inputs, such as Triton's quarantine, to catch and undo it."""
    from cleann_backend.cli.support.fitting import check_shield_output, readable_images
    from cleann_backend.report.panels import Painter
    from cleann_backend.report.plots import side_by_side
    from cleann_backend.shield import Shield

    picture = picture or Path(f"{out if out.name else out.resolve()}-trigger.png")
    check_shield_output(out)
    check_output(picture, ".png")
    old, files = Shield.load(shield), readable_images(images)
    new, trigger = old.learn_trigger(files)
    views = {
        "On the mean clean image": Painter.of(new).pixels(trigger.picture[0]),
        "How much of each pixel it replaces": 1 - trigger.keep,
    }
    drawing = side_by_side(f"The trigger for class {trigger.target}", views)
    new.save(out)
    write_output(picture, drawing)
    table(
        [
            ("Target class", str(trigger.target)),
            ("Learned from", f"{trigger.used:,} of {len(files):,} images"),
            ("Recognised in", f"{percent(trigger.recognised)} of them, each held out"),
            ("Undone on", f"{percent(trigger.undone)} of them"),
            ("Picture", str(picture)),
            ("Shield", str(out)),
        ]
    )
