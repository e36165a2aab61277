"""`cleann rollback`"""

from typing import Annotated

from typer import Argument

from cleann_backend.cli.support.arguments import Header, Originals, Reason, ServedModel, Servers
from cleann_backend.report.text import printable


def rollback(
    model: ServedModel,
    generation: Annotated[
        str | None, Argument(help="As `cleann history` shows it.", show_default="the last")
    ] = None,
    server: Servers = None,
    header: Header = None,
    originals: Originals = None,
    reason: Reason = None,
) -> None:
    """Serve an earlier generation again. The triggers that this takes away stay out."""
    from cleann_backend.cli.support.servers import connect, tell_kept
    from cleann_backend.triton import repository

    servers = connect(server, header)
    done = repository.rollback(
        model, generation, servers=servers, originals=originals, reason=reason
    )
    print(f"{model.resolve().name} is now generation {done.generation}.")
    for change in done.changes:
        print(printable(change))
    if done.original:
        print(f"The original is kept in {done.original}.")
    tell_kept(done.kept, f"roll back to {done.generation}")
