"""`cleann history`: what has been served under one name."""

import json
from typing import Annotated

from typer import Option

from cleann_backend.cli.support.arguments import ServedModel
from cleann_backend.cli.support.console import table
from cleann_backend.report.text import moment


def history(
    model: ServedModel,
    as_json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """List every export, lesson, rollback and restore of a served model, the oldest first."""
    from cleann_backend.triton.repository import History

    past = History.of(model)
    past.check_exists()
    entries = past.entries()
    served = [past.served is not None and each is entries[-1] for each in entries]
    kept = [past.keeps(each.generation) for each in entries]
    if as_json:
        generations = [
            each.model_dump(mode="json", exclude={"rolled_back"})
            | {"served": is_served, "kept": is_kept or is_served}
            for each, is_served, is_kept in zip(entries, served, kept, strict=True)
        ]
        print(json.dumps({"generations": generations}))
        return
    rows = [("Generation", "State", "Time", "By", "Author", "Changes")]
    for each, is_served, is_kept in zip(entries, served, kept, strict=True):
        state = "served" if is_served else "kept" if is_kept else "-"
        first, *more = [*each.changes, *([f"Reason: {each.reason}"] if each.reason else [])] or [""]
        who = each.by, each.author or "unknown"
        rows.append((each.generation or "-", state, moment(each.time), *who, first))
        rows += [("", "", "", "", "", line) for line in more]
    table(rows)
