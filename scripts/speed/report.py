"""What the benchmarks find, and its Markdown."""

import os
import platform
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TypeAlias


@dataclass(frozen=True)
class Row:
    """A line of the main table. With neither floor nor goal, it is there for comparison."""

    measure: str
    ratio: float
    sides: str
    floor: float | None = None
    goal: float | None = None
    higher_is_better: bool = False
    unit: str = "x"

    def meets(self, limit: float | None) -> bool:
        if limit is None:
            return True
        return self.ratio >= limit if self.higher_is_better else self.ratio <= limit

    @property
    def met(self) -> str:
        if self.floor is None:
            return ""
        if not self.meets(self.floor):
            return "**no**"
        return "goal" if self.goal is not None and self.meets(self.goal) else "floor"

    @property
    def cells(self) -> list[str]:
        sign = "≥" if self.higher_is_better else "≤"
        limits = [f"{sign} {at:g}{self.unit}" if at else "" for at in (self.floor, self.goal)]
        return [
            self.measure,
            self.sides,
            f"{self.ratio:,.{2 * (self.ratio < 100)}f}{self.unit}",
            *limits,
            self.met,
        ]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    lines: Sequence[Sequence[object]]

    def __str__(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.lines]
        body = "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
        return f"### {self.title}\n\n{body}"


Finding: TypeAlias = Row | Table


def summary(findings: Sequence[Finding]) -> list[Table]:
    """The rows gathered into one table, and then the other tables."""
    rows = [finding.cells for finding in findings if isinstance(finding, Row)]
    header = ["Measure", "From", "Result", "Floor", "Goal", "Met"]
    tables = [finding for finding in findings if isinstance(finding, Table)]
    return [Table("Floors and goals", header, rows), *tables] if rows else tables


def duration(seconds: float) -> str:
    if seconds >= 0.9995:
        return f"{seconds:.1f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.9995e-3 else f"{seconds * 1e6:.3g} µs"


def against(first: float, second: float) -> str:
    return f"{duration(first)} / {duration(second)}"


def hardware() -> str:
    cpu = Path("/proc/cpuinfo").read_text()
    name = re.search(r"^model name\s*: (.*)$", cpu, re.MULTILINE)
    vectors = next((f" with {flag}" for flag in ("avx512f", "avx2", "asimd") if flag in cpu), "")
    # From the modules, since `onnxruntime` may have been installed as `onnxruntime-gpu`.
    modules = map(import_module, ("numpy", "llvmlite", "onnxruntime"))
    packages = ", ".join(f"{module.__name__} {module.__version__}" for module in modules)
    return (
        f"{name[1] if name else platform.machine()}{vectors}, {len(os.sched_getaffinity(0))} "
        f"cores, load {os.getloadavg()[1]:.1f}; Python {platform.python_version()}, {packages}."
    )
