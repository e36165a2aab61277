"""`cleann health`"""

from typing import Annotated

from typer import Argument, Option

from cleann_backend.cli.support.console import warn


def health(
    target: Annotated[str, Argument(metavar="grpc://HOST:PORT/NAME", help="A served shield.")],
    timeout: Annotated[float, Option(min=0.001, help="Seconds to wait for an answer.")] = 10,
) -> None:
    """Send one image through every stage, and fail if one is dead or stuck."""
    from cleann_backend.triton.client import RemoteShield

    with RemoteShield(target, timeout=timeout, retries=0) as shield:
        warning = shield.check_health()
    facts = shield.facts
    if warning:
        warn(warning)
    print(f"{facts.name} is healthy, at generation {facts.generation}.")
    if facts.mode == "watch":
        print("It only watches: clients get the victim's own answers.")
