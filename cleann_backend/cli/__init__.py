"""The `cleann` command. Each verb is one function in the module of its name."""

import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated

import typer

from cleann_backend.cli.support.console import note
from cleann_backend.cli.verbs import (
    audit,
    board_test,
    defend,
    demo,
    evaluate,
    export,
    fit,
    forget_trigger,
    health,
    history,
    incident,
    inspect,
    learn_trigger,
    restore,
    rollback,
    scan,
    serve,
    size_overlay,
    warm_up,
)
from cleann_backend.errors import CleannError

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# In the order that the help lists them.
app.command()(audit.audit)
app.command()(fit.fit)
app.command()(export.export)
app.command()(restore.restore)
app.command()(serve.serve)
app.command()(defend.defend)
app.command()(incident.incident)
app.command()(history.history)
app.command()(rollback.rollback)
app.command()(warm_up.warm_up)
app.command()(health.health)
app.command()(scan.scan)
app.command()(evaluate.evaluate)
app.command()(learn_trigger.learn_trigger)
app.command()(forget_trigger.forget_trigger)
app.command()(inspect.inspect)
app.command()(demo.demo)
app.command()(size_overlay.size_overlay)
app.command()(board_test.board_test)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cleann {version('cleann-backend')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_print_version),
    ] = False,
) -> None:
    """Stop backdoor triggers at inference time on NVIDIA Triton, and recover the true label."""


def run(argv: Sequence[object]) -> None:
    """Run one command. Any failure is raised."""
    status = app([str(word) for word in argv], prog_name="cleann", standalone_mode=False)
    if status:
        raise SystemExit(status)


def main(argv: Sequence[str] | None = None) -> None:
    """Run one command and exit: 1 if it failed, 2 if it was mistyped, 3 if a gate said no."""
    try:
        app(list(sys.argv[1:] if argv is None else argv) or ["--help"], prog_name="cleann")
    except (CleannError, OSError, MemoryError) as error:
        if os.environ.get("CLEANN_TRACEBACK"):
            raise
        for line in f"cleann: error: {_explain(error)}".splitlines():
            note(line)
        sys.exit(1)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)
