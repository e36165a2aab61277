"""`cleann forget-trigger`: a shield without one of the triggers that it has learned."""

from pathlib import Path
from typing import Annotated

import typer

from cleann_backend.cli.support.arguments import ShieldOrServed


def forget_trigger(
    shield: ShieldOrServed,
    id: Annotated[str, typer.Argument(metavar="ID", help="As `cleann inspect` shows it.")],
    out: Annotated[Path, typer.Option(help="The new shield's folder.")],
) -> None:
    """Take a learned trigger out. It will not be learned again from the same inputs."""
    from cleann_backend.cli.support.fitting import check_shield_output, shield_folder
    from cleann_backend.shield.learning import forget
    from cleann_backend.shield.storage import load_blueprint, save_blueprint

    check_shield_output(out)
    save_blueprint(forget(load_blueprint(shield_folder(shield)), id), out)
    print(f"Wrote {out}, without trigger {id}. Export it to serve it.")
