"""Print the speed table, and the figures behind it, as Markdown. Exits 1 if a floor is missed."""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from cleann_backend.cli.support.providers import read_providers
from cleann_backend.errors import CleannError
from scripts.speed import (
    components,
    device,
    fitting,
    flood,
    in_process,
    omp,
    served,
    served_photos,
    served_start,
    traffic,
)
from scripts.speed.bench import Bench
from scripts.speed.report import Finding, Row, hardware, summary

TABLE: dict[str, Callable[[Bench], Iterator[Finding]]] = {
    "calls": device.outside_the_graphs,
    "passes": in_process.fit_against_victim,
    "photo": in_process.against_photo_victim,
    "resnet": in_process.against_resnet,
    "shield": in_process.against_victim,
    "learned": in_process.with_learned_triggers,
    "flagged": in_process.flagged_against_clean,
    "served": served_photos.against_victim,
    "flood": flood.peak_memory,
    "omp": omp.against_spams,
}
EXTRAS: dict[str, Callable[[Bench], Iterator[Finding]]] = {
    "start": served_start.by_cache,
    "threads": omp.two_threads,
    "triton": served.against_victim,
    "memory": served.resident_memory,
    "components": components.breakdown,
    "concurrency": traffic.by_concurrency,
    "triggered": traffic.under_attack,
    "fit": fitting.time_and_memory,
}
PARTS = TABLE | EXTRAS | {"device": device.beside_resnet}
GROUPS = {"table": list(TABLE), "extras": list(EXTRAS)}
NEED_PHOTOS = {
    "calls",
    "device",
    "passes",
    "photo",
    "resnet",
    "flagged",
    "learned",
    "served",
    "flood",
    "start",
}
NEED_NO_FOLDER = {"omp", "threads"}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m scripts.speed", description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, help="holds victim.onnx, fit.npz, clean.npz, triggered.npz"
    )
    parser.add_argument("--photos", type=Path, help="the same, for a victim at 224 pixels")
    parser.add_argument("--only", nargs="+", choices=[*GROUPS, *PARTS])
    parser.add_argument("--providers", action="append", help="measure on this device, and no more")
    parser.add_argument("--seconds", type=float, default=8, help="spent on each comparison")
    arguments = parser.parse_args()
    named = arguments.only or (["device"] if arguments.providers else GROUPS)
    wanted = {part for name in named for part in GROUPS.get(name, [name])}
    if arguments.photos is None and wanted & NEED_PHOTOS:
        print(
            f"Without --photos, skipping: {', '.join(sorted(wanted & NEED_PHOTOS))}",
            file=sys.stderr,
        )
        wanted -= NEED_PHOTOS
    arguments.parts = [part for part in PARTS if part in wanted]
    if arguments.folder is None and wanted - NEED_NO_FOLDER - NEED_PHOTOS:
        parser.error("give a folder, or run --only omp threads")
    if not arguments.seconds > 0:
        parser.error("--seconds must be above 0")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    findings: list[Finding] = []
    try:
        providers = read_providers(arguments.providers)
        with Bench(arguments.folder, arguments.seconds, arguments.photos, providers) as bench:
            for part in arguments.parts:
                print(f"Measuring: {part}", file=sys.stderr)
                findings.extend(PARTS[part](bench))
    except CleannError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    finally:
        # What was measured before a failure is still worth its minutes.
        if findings:
            print(hardware(), *summary(findings), sep="\n\n")
    return int(any(isinstance(row, Row) and not row.meets(row.floor) for row in findings))


if __name__ == "__main__":
    sys.exit(main())
