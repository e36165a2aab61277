"""Results go to standard output. Progress and complaints go to standard error."""

import sys
from collections.abc import Iterable, Sequence
from time import monotonic
from typing import Self, TypeVar

from cleann_backend.errors import InputError
from cleann_backend.report.text import counted, printable

T = TypeVar("T")
SECONDS_BETWEEN_LINES = 30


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


class Steps:
    """Names each step of long work. On a terminal, the one under way has a bar and its time left.

    Elsewhere a slow step says now and then how far it is.
    """

    def __init__(self) -> None:
        from rich.console import Console
        from rich.progress import Progress

        hidden = not sys.stderr.isatty()
        self._bar = Progress(console=Console(stderr=True), transient=True, disable=hidden)
        self._task = self._bar.add_task("", total=None)
        self._name, self._began, self._said = "", monotonic(), monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def begin(self, name: str) -> None:
        note(name)
        self._name, self._began, self._said = name, monotonic(), monotonic()
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task("", total=None)

    def advance(self, share: float) -> None:
        now = monotonic()
        if not share:
            self._began = now
            self._bar.reset(self._task, total=1)
        self._bar.update(self._task, total=1, completed=share)
        if self._bar.disable and 0 < share < 1 and now - self._said >= SECONDS_BETWEEN_LINES:
            left = (now - self._began) * (1 - share) / share
            note(f"{self._name}: {share:.0%}, about {left:,.0f} s left")
            self._said = now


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
