"""Markdown tables of shares, in percent."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean

Cell = float | str | None
Row = tuple[str, Sequence[Cell]]


def sections(tables: Mapping[str, str]) -> str:
    return "\n".join(f"### {title}\n\n{text}\n" for title, text in tables.items())


def table(headings: list[str], rows: Iterable[Row]) -> str:
    lines = [headings, ["---", *["---:"] * (len(headings) - 1)]]
    lines += [[name, *map(percent, values)] for name, values in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def percent(share: Cell) -> str:
    if isinstance(share, str):
        return share
    return "-" if share is None else f"{100 * share:z.1f}"


def mean(values: Iterable[float | None]) -> float | None:
    """None unless every value is known: a mean over other victims would not compare."""
    shares = list(values)
    known = [share for share in shares if share is not None]
    return fmean(known) if known and len(known) == len(shares) else None
