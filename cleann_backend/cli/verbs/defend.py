"""`cleann defend`: learn attacks from a served shield's quarantine, with nobody watching."""

import signal
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Option

from cleann_backend.cli.support.arguments import Header, ServedModel, Servers
from cleann_backend.errors import CleannError, InputError
from cleann_backend.report.text import moment, printable


def defend(
    model: ServedModel,
    server: Servers = None,
    header: Header = None,
    once: Annotated[bool, Option("--once", help="Learn from what is there now, and exit.")] = False,
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve metrics. The host is loopback.")
    ] = None,
    propose: Annotated[
        Path | None,
        Option(
            metavar="FOLDER", help="Write the new shield and its evidence here, and serve none."
        ),
    ] = None,
) -> None:
    """Follow a served shield's quarantine, learn each attack in it, and serve what was learned."""
    from cleann_backend.cli.support.proposal import ProposalFolder
    from cleann_backend.cli.support.servers import connect
    from cleann_backend.triton.defend import Defender

    if propose and server:
        raise InputError("--propose switches no server: leave out --server.")
    proposal = ProposalFolder(propose, model.resolve().parent) if propose else None
    defender = Defender(model, connect(server, header), _log, proposal)
    if metrics:
        defender.metrics.serve(metrics)
    if not once:
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        _log(f"Defending {model}.")
        defender.run()
    elif not defender.once():
        waiting = f" more. The proposal in {propose} stands" if defender.has_proposed else ""
        _log(f"There is nothing to learn{waiting}.")
    for reason in defender.unreachable.values():
        raise CleannError(f"A server was not switched. Run this again when it is back. {reason}")


def _log(line: str) -> None:
    print(f"{moment(datetime.now(UTC))} {printable(line)}", flush=True)
