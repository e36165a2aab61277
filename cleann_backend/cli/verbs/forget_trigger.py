"""`cleann forget-trigger`: a shield without one of the triggers that it has learned."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import ShieldOrServed


def forget_trigger(
    shield: ShieldOrServed,
    id: Annotated[str, typer.Argument(metavar="ID", help="As `cleann inspect` shows it.")],
    out: Annotated[Path, typer.Option(help="The new shield's folder.")],
    undo: Annotated[
        bool, typer.Option("--undo", help="Let back one that was forgotten or rolled back.")
    ] = False,
) -> None:
    """Take a learned trigger out. It is not learned again, until you let it back."""
    from cleann_backend.cli.support.fitting import check_shield_output, shield_blueprint
    from cleann_backend.shield.learning import forget, recall
    from cleann_backend.shield.storage import save_blueprint

    check_shield_output(out)
    save_blueprint((recall if undo else forget)(shield_blueprint(shield), id), out)
    print(f"Wrote {out}, {'with' if undo else 'without'} trigger {id}. Export it to serve it.")
