"""`cleann defend`: learn attacks from a served shield's quarantine, with nobody watching."""

import signal
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cleann_backend.cli.support.arguments import Header, Servers
from cleann_backend.errors import CleannError
from cleann_backend.report.text import printable


def defend(
    model: Annotated[
        Path, Argument(metavar="MODEL_FOLDER", help="A served shield, as REPOSITORY/NAME.")
    ],
    server: Servers = None,
    header: Header = None,
    once: Annotated[bool, Option("--once", help="Learn from what is there now, and exit.")] = False,
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve metrics. The host is loopback.")
    ] = None,
) -> None:
    """Follow a served shield's quarantine, learn each attack in it, and serve what was learned."""
    from cleann_backend.cli.support.servers import connect
    from cleann_backend.triton.defend import Defender

    defender = Defender(model, connect(server, header), _log)
    if metrics:
        defender.metrics.serve(metrics)
    if not once:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        _log(f"Defending {model}.")
        defender.run()
    elif not defender.once():
        _log("There is nothing to learn.")
    for reason in defender.unreachable.values():
        raise CleannError(f"A server was not switched. Run this again when it is back. {reason}")


def _log(line: str) -> None:
    print(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} {printable(line)}", flush=True)
