"""Drawings, as the bytes of PNG files. No window is ever opened."""

import io
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from cleann_backend.arrays import Array
from cleann_backend.report.panels import VERDICT_COLOURS, Painter
from cleann_backend.shield import Explanation
from cleann_backend.stages import Verdict

_LEAST_SCORE, _MOST_SCORE = 0.05, 1000
_BINS_A_DECADE = 24
_BARS, _LEAST_SECONDS = 80, 8
_OUTCOME_COLOURS = {"served": "#b3263e", "stopped": "#2b7a4b", "suspected": "#d9a441"}


def histogram(scores: Array, verdicts: Array) -> bytes:
    """Scores by verdict. Those off the scale are counted at its ends."""
    shown = np.log10(np.nan_to_num(scores, nan=_MOST_SCORE).clip(_LEAST_SCORE, _MOST_SCORE))
    steps = shown * _BINS_A_DECADE  # Whole steps put an edge on the threshold.
    edges = np.arange(min(np.floor(steps.min()), -6) - 1, max(np.ceil(steps.max()), 6) + 2)
    figure = Figure((9, 2.6), layout="constrained")
    axes = figure.subplots()
    axes.hist(
        [10 ** shown[verdicts == verdict] for verdict in Verdict],
        (10 ** (edges / _BINS_A_DECADE)).tolist(),
        stacked=True,
        color=[VERDICT_COLOURS[verdict] for verdict in Verdict],
        label=[verdict.name for verdict in Verdict],
    )
    axes.axvline(1, color="black", linestyle="--", linewidth=1, label="Threshold")
    axes.set(
        xscale="log",
        xlabel=f"Score (any below {_LEAST_SCORE} count in the first bar)",
        ylabel="Images",
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:.0e}"[0] in "25" else "")
    axes.yaxis.get_major_locator().set_params(integer=True, nbins=5)  # type: ignore[call-arg]
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside right upper")
    return _png(figure)


def timeline(times: Mapping[str, Array], learned: datetime | None) -> bytes:
    """An attack's inputs by outcome, from their times in seconds."""
    ends = [end(each) for each in times.values() if len(each) for end in (np.min, np.max)]
    first, last = min(ends), max(ends)
    span = max(last - first, _LEAST_SECONDS)
    if marked := learned and first - span <= learned.timestamp() <= last + 4 * span:
        first, last = min(first, learned.timestamp()), max(last, learned.timestamp())
    margin = (max(last - first, span) * 1.04 - (last - first)) / 2
    edges = np.linspace(first - margin, last + margin, _BARS + 1)
    dates, below = np.array([datetime.fromtimestamp(at, UTC) for at in edges]), np.zeros(_BARS)
    figure = Figure((9, 2.6), layout="constrained")
    axes = figure.subplots()
    for outcome, each in times.items():
        counts, colour = np.histogram(each, edges)[0], _OUTCOME_COLOURS[outcome]
        widths, label = np.diff(dates), outcome.capitalize()
        axes.bar(dates[:-1], counts, widths, below, align="edge", color=colour, label=label)
        below += counts
    if marked:
        axes.axvline(date2num(learned), color="black", linestyle="--", linewidth=1, label="Learned")
    axes.xaxis.set_major_locator(locator := AutoDateLocator(UTC))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, UTC))
    axes.set(xlabel="Time, in UTC", ylabel="Inputs", ylim=(0, 1.05 * below.max()))
    axes.yaxis.get_major_locator().set_params(integer=True, nbins=5)  # type: ignore[call-arg]
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside right upper")
    return _png(figure)


def gallery(painter: Painter, batch: Array, result: Explanation, titles: Sequence[str]) -> bytes:
    """A column for each input: itself, its heat map, its repair and then its verdict."""
    figure = Figure((1.15 * len(batch) + 0.3, 4.2), layout="constrained")
    for index, column in enumerate(figure.subplots(3, len(batch), squeeze=False).T):
        panels = painter.panels(batch, result, index)
        del panels["Mask"]  # It is empty unless `patch` is among the scores that flag the input.
        for axes, (name, picture) in zip(column, panels.items(), strict=True):
            _show(axes, picture)
            axes.set_ylabel(name if index == 0 else "")
        verdict, label = Verdict(result.prediction.verdict[index]), result.prediction.label[index]
        column[0].set_title(f"{titles[index]}\nvictim says {result.suspect[index]}", size=9)
        caption = f"{verdict.name}\nshield says {label}"
        column[-1].set_xlabel(caption, size=9, weight="bold", color=VERDICT_COLOURS[verdict])
    return _png(figure)


def strip(pictures: Mapping[str, Array]) -> bytes:
    """Small pictures in a row, by caption."""
    figure = Figure((1.05 * len(pictures), 1.7), layout="constrained")
    row = figure.subplots(1, len(pictures), squeeze=False)[0]
    for axes, (caption, picture) in zip(row, pictures.items(), strict=True):
        _show(axes, picture)
        axes.set_xlabel(caption, size=8)
    return _png(figure)


def side_by_side(title: str, pictures: Mapping[str, Array]) -> bytes:
    figure = Figure((3 * len(pictures), 3.6), layout="constrained")
    figure.suptitle(title)
    row = figure.subplots(1, len(pictures), squeeze=False)[0]
    for axes, (name, picture) in zip(row, pictures.items(), strict=True):
        _show(axes, picture)
        axes.set_xlabel(name)
    return _png(figure)


def _show(axes: Axes, picture: Array | None) -> None:
    """`picture` is uint8 colour, or shades from 0 to 1."""
    if picture is None:
        picture = np.full((1, 1), 0.94)
        axes.text(0, 0, "none", color="grey", size=9, ha="center", va="center")
    axes.imshow(picture, "gray", vmin=0, vmax=1)
    axes.set(xticks=[], yticks=[], frame_on=False)


def _png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110, metadata={"Software": None})
    return file.getvalue()
