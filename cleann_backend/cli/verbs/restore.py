"""`cleann restore`"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from cleann_backend.cli.support.arguments import Header, Originals, Reason, Servers


def restore(
    model: Annotated[
        Path, Argument(metavar="MODEL_FOLDER", help="The folder that `export --like` was given.")
    ],
    originals: Originals = None,
    server: Servers = None,
    header: Header = None,
    reason: Reason = None,
) -> None:
    """Put back the model whose place a shield took, and keep a copy of the shield."""
    from cleann_backend.cli.support.servers import connect, tell_kept
    from cleann_backend.triton import repository

    model, servers = model.resolve(), connect(server, header)
    done = repository.restore(
        model.parent, model.name, originals=originals, servers=servers, reason=reason
    )
    print(f"{model.name} is the original again. Its copy stays in {done.original}.")
    if done.shield:
        print(f"The shield is kept in {done.shield}, and the next export starts from it.")
    if done.displaced:
        print(f"Files that had changed since the first export are kept in {done.displaced}.")
    tell_kept(done.kept, "restore")
