"""`cleann incident`: what happened, and who was served a wrong answer."""

import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Annotated

from typer import Option

from cleann_backend.cli.support.arguments import ServedModel
from cleann_backend.cli.support.console import note
from cleann_backend.cli.support.outputs import check_output, write_output
from cleann_backend.errors import InputError
from cleann_backend.report.text import printable

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days"}


def incident(
    model: ServedModel,
    since: Annotated[
        str | None,
        Option(metavar="TIME", help="Leave out what came before: 2030-01-31T22:00Z, or 12h ago."),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
    report: Annotated[
        Path | None, Option(metavar="FILE.html", help="Also write a page with pictures.")
    ] = None,
) -> None:
    """List each attack in a served shield's records, and the requests that it reached."""
    from cleann_backend.report import incident_listing
    from cleann_backend.triton.incident import investigate

    if report:
        check_output(report, ".html")
    with investigate(model, None if since is None else _time(since)) as found:
        if report:
            from cleann_backend.report.incident_page import render

            write_output(report, render(found))
            note(f"Wrote {report}")
        if as_json:
            sys.stdout.writelines(incident_listing.as_json(found))
        else:
            print("\n".join(map(printable, incident_listing.as_text(found))))


def _time(text: str) -> datetime:
    try:
        if ago := re.fullmatch(r"(\d+)([smhd])(?: ago)?", text):
            return datetime.now(UTC) - timedelta(**{_UNITS[ago[2]]: int(ago[1])})
        given = datetime.fromisoformat(text)
        return (given if given.tzinfo else given.replace(tzinfo=UTC)).astimezone(UTC)
    except (ValueError, OverflowError):
        raise InputError(
            f"--since {text!r} is no time: give one such as 2030-01-31T22:00Z, 90m, 12h or 2d."
        ) from None
