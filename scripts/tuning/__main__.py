"""python -m scripts.tuning: see docs/method.md."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from typer import Argument, Option

from cleann_backend.analysis.decision import policy
from cleann_backend.errors import CleannError
from scripts.attacks import markup
from scripts.attacks.cases import read_case
from scripts.tuning import table
from scripts.tuning.fitting import fit_policy, overruled
from scripts.tuning.trials import flagged_inputs
from scripts.tuning.victims import BATCHES

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
Victims = Annotated[Path, Argument(help="The victims' folder.")]
Signs = Annotated[Path, Option(help="The table of signs.")]


@app.command()
def train(
    data: Annotated[Path, Argument(help="Holds NAME-train.npz and NAME-test.npz.")],
    victims: Victims,
) -> None:
    """Train the victims that victims.py lists."""
    for batch in BATCHES:
        batch.train(data, victims)


@app.command()
def collect(victims: Victims, signs: Signs = table.FILE) -> None:
    """Shield and attack each victim, and write down the signs of what was flagged."""
    parts = []
    for batch in BATCHES:
        for place, name in enumerate(batch.names):
            typer.echo(f"Trying {batch.data}/{name}", err=True)
            case = read_case(victims / batch.data / name)
            inputs = flagged_inputs(case, lopsided=place < batch.lopsided)
            parts.append(table.rows(f"{batch.data}/{name}", case.attack.target, inputs))
    table.write(np.concatenate(parts), signs)


@app.command()
def fit(
    signs: Signs = table.FILE,
    out: Annotated[Path, Option(help="The policy that new shields store.")] = policy.FILE,
) -> None:
    """Fit the weights to the table, and print what they do on it."""
    rows = table.read(signs)
    fitted = fit_policy(rows)
    out.write_text(fitted.model_dump_json(indent=2) + "\n", encoding="utf-8")
    changed = overruled(rows, fitted)
    errors = (rows["hijacked"] & ~changed) | (rows["right"] & changed)
    victims = {
        trial: len(set(rows["victim"][rows["trial"] == trial])) for trial in set(rows["trial"])
    }
    shares: list[markup.Row] = [
        (
            trial.decode(),
            [float(np.sum((errors & (rows["trial"] == trial)) / rows["sent"]) / count)],
        )
        for trial, count in sorted(victims.items())
    ]
    typer.echo(markup.table(["Trial", "Contradicted, and wrongly decided (%)"], shares))


if __name__ == "__main__":
    try:
        app(prog_name="python -m scripts.tuning")
    except (CleannError, OSError) as error:
        sys.exit(f"error: {error}")
