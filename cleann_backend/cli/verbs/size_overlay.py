"""`cleann size-overlay`"""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeAlias

from typer import Argument, Option

from cleann_backend.cli.support.console import table
from cleann_backend.limits import MAX_BATCH

if TYPE_CHECKING:
    from cleann_backend.engines.fpga.cycles import Cycles
    from cleann_backend.engines.fpga.geometry import Core
    from cleann_backend.engines.fpga.sizing import Resources, Work

Rows: TypeAlias = Iterator[tuple[str, ...]]


class Target(StrEnum):
    KV260 = "kv260"
    ZCU104 = "zcu104"


def size_overlay(
    shield: Annotated[Path, Argument(metavar="SHIELD", help="What `cleann fit` wrote.")],
    target: Annotated[Target, Option(help="The board to build for.")] = Target.KV260,
    batch: Annotated[int, Option(min=1, max=MAX_BATCH, help="Images in a request.")] = 1,
    clock_mhz: Annotated[int, Option(min=1, max=1000, help="The fabric's clock.")] = 200,
) -> None:
    """Choose an overlay's sizes for a shield, and estimate its cycles and resources."""
    from cleann_backend.cli.support.workload import read_workload
    from cleann_backend.engines.fpga import cycles, sizing

    workload, board = read_workload(shield, batch), sizing.BOARDS[target]
    core = sizing.choose_core(workload, board)
    jobs = sizing.estimate_jobs(core, workload)
    total, wanted = sum(job.total for job in jobs), sizing.tiles_wanted(core, workload)
    reloads = "" if wanted <= core.store_tiles else ", so each job loads its own"

    print("Every figure is an estimate from the core's loops: nothing was synthesised or timed.\n")
    for rows in (
        _operators(core, workload, jobs),
        _breakdown(workload, jobs),
        _resources(sizing.resources(core), board),
    ):
        table(rows)
        print()
    print(
        f"A batch of {batch} takes {total:,} cycles, or {total / clock_mhz / 1e3:.2f} ms at "
        f"{clock_mhz} MHz, besides the driver's time for {len(jobs)} jobs.\n"
        f"Weights take {wanted:,} of the {core.store_tiles:,} tiles on chip{reloads}.\n\n"
        f"{textwrap.fill(f'Assumed: {cycles.ASSUMPTIONS} {sizing.ASSUMPTIONS}', 100)}\n\n"
        f"To build it:\n  make -C fpga BOARD={target} CLOCK_MHZ={clock_mhz} {core}"
    )


def _operators(core: "Core", workload: Sequence["Work"], jobs: Sequence["Cycles"]) -> Rows:
    yield "Stage", "Operator", "Weights", "Signals", "Cycles"
    for work, job in zip(workload, jobs, strict=True):
        place = "on chip" if all(core.on_chip(work.shape)) else "streamed"
        yield work.stage, str(work.shape), place, f"{work.signals:,}", f"{job.total:,}"


def _breakdown(workload: Sequence["Work"], jobs: Sequence["Cycles"]) -> Rows:
    parts: Counter[tuple[str, str]] = Counter()
    for work, job in zip(workload, jobs, strict=True):
        product = "outlier detection" if work.shape.squared_length else "reduction and other MVMs"
        parts[work.stage, "sparse recovery: projection"] += job.projection
        parts[work.stage, "sparse recovery: least squares"] += job.least_squares
        parts[work.stage, product] += job.affine
        parts[work.stage, "transfers"] += job.transfer
    yield "Stage", "Component", "Cycles", "Share"
    for (stage, component), count in parts.items():
        if count:
            yield stage, component, f"{count:,}", f"{count / parts.total():.1%}"


def _resources(used: "Resources", board: "Resources") -> Rows:
    yield "Resource", "Used", "Board", "Share"
    for name, count in vars(used).items():
        available = getattr(board, name)
        yield name.upper(), f"{count:,}", f"{available:,}", f"{count / available:.0%}"
