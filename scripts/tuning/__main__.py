"""python -m scripts.tuning: see docs/contributing.md."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cleann_backend.analysis.decision import policy
from cleann_backend.analysis.detectors import DEFAULT_SCORES
from cleann_backend.errors import CleannError
from scripts.attacks.cases import find_cases, read_case
from scripts.tuning import plans, table
from scripts.tuning.ablation import ablation
from scripts.tuning.fitting import fit_policy, tabulate
from scripts.tuning.table import Tables
from scripts.tuning.trials import Trial, trials_of
from scripts.tuning.victims import BATCHES

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, no_args_is_help=True)
Victims = Annotated[Path, Argument(help="The victims' folder.")]
Signs = Annotated[Path, Option(help="The tables of clues and signs.")]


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
    """Shield and attack each victim, and write down the clues and signs of what was flagged."""
    trials: list[Trial] = []
    for batch in BATCHES:
        for name in batch.names:
            typer.echo(f"Trying {batch.data}/{name}", err=True)
            case = read_case(victims / batch.data / name)
            trials += trials_of(f"{batch.data}/{name}", case, batch.plans(case))
    tabulate(with_unwitnessed(trials)).write(signs)


def with_unwitnessed(trials: list[Trial]) -> list[Trial]:
    """A trial with a second model would only repeat the sparse one."""
    own = (trial for trial in trials if not trial.name.startswith("seconded"))
    return [*trials, *(trial.unwitnessed(DEFAULT_SCORES) for trial in own)]


@app.command()
def fit(
    signs: Signs = table.FILE,
    out: Annotated[Path, Option(help="The policy that new shields store.")] = policy.FILE,
) -> None:
    """Fit the weights to the tables, and print them."""
    text = fit_policy(Tables.read(signs)).model_dump_json(indent=2)
    out.write_text(text + "\n", encoding="utf-8")
    typer.echo(text)


@app.command()
def ablate(
    victims: Annotated[list[Path], Argument(help="Folders of victims that tuned nothing.")],
    signs: Signs = table.FILE,
    lopsided: Annotated[list[str] | None, Option(help="A victim to try lopsided fits on.")] = None,
) -> None:
    """Print what is lost without each score, repair, clue and sign."""
    trials: list[Trial] = []
    for case in map(read_case, find_cases(victims)):
        typer.echo(f"Trying {case.name}", err=True)
        uneven = plans.lopsided(case) if case.name in (lopsided or []) else ()
        trials += trials_of(case.name, case, [plans.usual(case), *uneven])
    typer.echo(ablation(trials, Tables.read(signs)))


if __name__ == "__main__":
    try:
        app(prog_name="python -m scripts.tuning")
    except (CleannError, OSError) as error:
        sys.exit(f"error: {error}")
