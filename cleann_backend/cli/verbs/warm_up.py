"""`cleann warm-up`"""

from pathlib import Path
from typing import Annotated

from typer import Argument

from cleann_backend.errors import InputError


def warm_up(
    repository: Annotated[Path, Argument(metavar="DIR", help="What `cleann export` wrote.")],
) -> None:
    """Compile now what the repository's shields would compile while Triton starts."""
    from cleann_backend.shield import Shield
    from cleann_backend.triton.backend.warm_up import warm_aggregator
    from cleann_backend.triton.contract import stored

    shields = repository.glob(f"*/{stored.VERSION}/*/{stored.SHIELD}")
    payloads = {shield.parent.name: shield.parent for shield in shields}
    if not payloads:
        raise InputError(f"{repository} holds no shield: write one with `cleann export`.")
    for payload in payloads.values():
        blueprint = Shield.load(payload / stored.SHIELD, threads=1).blueprint
        warm_aggregator(blueprint, blueprint.steps.aggregator)
    print(f"Compiled the kernels for {', '.join(sorted(payloads))}.")
