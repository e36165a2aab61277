"""Results go to standard output. Progress and complaints go to standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import TypeVar

from cleann_backend.errors import InputError
from cleann_backend.report.text import counted, printable

T = TypeVar("T")


def note(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def warn(message: str) -> None:
    note(f"cleann: warning: {message}")


def table(rows: Iterable[Sequence[str]]) -> None:
    """Plain columns that never wrap, so that they can be pasted and searched."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)


def with_bar(items: Iterable[T], title: str, total: int) -> Iterable[T]:
    """Shows a progress bar, if standard error is a terminal."""
    from rich.console import Console
    from rich.progress import track

    if not sys.stderr.isatty():
        return items
    return track(items, title, total, console=Console(stderr=True), transient=True)


class Skipped:
    """Names each unreadable file as it is met, so that the rest can go on."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def __call__(self, name: str, reason: str) -> None:
        self.lines.append(f"{name}: {reason}")
        warn(f"skipped {self.lines[-1]}")

    def fail_if_any(self) -> None:
        if self.lines:
            raise InputError(
                f"the results leave out {counted(len(self.lines), 'file')}, named above"
            )
