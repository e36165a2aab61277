"""`cleann board-test`"""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cleann_backend.errors import CleannError

if TYPE_CHECKING:
    from cleann_backend.engines.fpga.trials import Trial

_ROW = "{:<17}{:<39}{:>8}{:>10}{:>9}  {}"


def board_test(
    overlay: Annotated[Path, Option(metavar="FILE", help="The .bit file, beside its .hwh.")],
    board: Annotated[
        str | None, Option(metavar="HOST:PORT", help="A PYNQ.remote board. Default: this machine.")
    ] = None,
    shield: Annotated[
        Path | None, Option(help="Try this shield's sizes, in place of the paper's.")
    ] = None,
    repeats: Annotated[int, Option(min=1, max=10_000, help="Timed calls of each operator.")] = 5,
) -> None:
    """Load an overlay, hold its answers to the CPU engine's, and time both."""
    from cleann_backend.engines import make_engine
    from cleann_backend.engines.fpga import FpgaEngine, TooLargeError
    from cleann_backend.engines.fpga.trials import run_trial

    trials, cpu, verdicts = _trials(shield), make_engine("cpu"), []
    with closing(FpgaEngine(overlay, board, on_error="fail")) as fpga:
        print(f"Core: {fpga.receipt and fpga.receipt.core}\n")
        print(_ROW.format("Trial", "Operator", "Agree", "Board ms", "CPU ms", "Result"))
        for trial in trials:
            try:
                outcome = run_trial(trial, fpga, cpu, repeats)
            except TooLargeError:
                if shield:
                    raise
                print(_ROW.format(trial.name, str(trial.shape), "", "", "", "does not fit"))
                continue
            verdicts.append(outcome.passed)
            times = (f"{1e3 * time:.2f}" for time in (outcome.seconds, outcome.reference_seconds))
            agree = f"{outcome.agreeing}/{trial.signals}"
            result = "ok" if outcome.passed else "WRONG"
            print(_ROW.format(trial.name, str(trial.shape), agree, *times, result), flush=True)
    if not verdicts:
        raise CleannError("No trial fits this overlay: give --shield to try a shield's own sizes.")
    if not all(verdicts):
        raise CleannError(
            f"The overlay disagrees with the CPU engine in {verdicts.count(False)} of "
            f"{len(verdicts)} trials. Do not serve with it."
        )
    print(f"\nThe overlay agrees with the CPU engine in all {len(verdicts)} trials that fit it.")


def _trials(shield: Path | None) -> list["Trial"]:
    from cleann_backend.cli.support.workload import read_workload
    from cleann_backend.engines.fpga.trials import STANDARD_TRIALS, Trial

    if shield is None:
        return list(STANDARD_TRIALS)
    return [Trial(work.stage, work.shape, work.signals) for work in read_workload(shield, batch=8)]
