"""Results as pictures, small enough for the docs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scripts.attacks.measuring import PAPER, SHIELD, Result, defences_in
from scripts.attacks.tables import figure as figure_of

DPI = 90
MARKERS = "osD^v"
SERVED = "Attacks served the attacker's class (%), lower is better"


def draw(results: Sequence[Result], folder: Path) -> dict[str, str]:
    """Save the plots that these results allow, and give each file's title."""
    attacked = [result for result in results if not result.attack.honest]
    swept = sorted(filter(_area, attacked), key=_area)
    figures = {}
    if attacked:
        figures["attack-success.png"] = _by_victim(attacked), "Attacks served under each defence"
    if len(swept) > 1:
        figures["trigger-size.png"] = _by_size(swept), "Attacks served and recovery by trigger size"
    folder.mkdir(exist_ok=True)
    for file, (figure, _) in figures.items():
        figure.savefig(folder / file, dpi=DPI)
    return {file: title for file, (_, title) in figures.items()}


def _by_victim(results: Sequence[Result]) -> Figure:
    figure = Figure(figsize=(8, 1.2 + 0.28 * len(results)), layout="constrained")
    axes, rows = figure.subplots(), np.arange(len(results))
    undefended = [100 * (result.attack_success or 0) for result in results]
    axes.barh(rows, undefended, height=0.8, color="0.92", label="No defence")
    for index, defence in enumerate(defences_in(results)):
        success = _percent(results, defence, "served_success")
        axes.plot(success, rows + 0.14 * (index - 2), MARKERS[index], markersize=5, label=defence)
    axes.set_yticks(rows, [result.name for result in results])
    axes.set(xlabel=SERVED, xlim=(-2, 102), ylim=(len(results) - 0.4, -0.6))
    figure.legend(loc="outside upper center", ncols=6, frameon=False, columnspacing=1)
    return figure


def _by_size(results: Sequence[Result]) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    success, recovery = figure.subplots(1, 2)
    areas = [_area(result) for result in results]
    for marker, defence in zip(MARKERS, defences_in(results), strict=False):
        style = {"marker": marker, "markersize": 5, "zorder": 3 if defence == SHIELD else 2}
        success.plot(areas, _percent(results, defence, "served_success"), label=defence, **style)
        if defence in (SHIELD, PAPER):
            recovery.plot(areas, _percent(results, defence, "recovery"), **style)
    for axes, label in (success, SERVED), (recovery, "True label served (%)"):
        axes.set(xlabel="Trigger's share of the image (%)", ylabel=label, ylim=(-3, 103))
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.set_xticks(areas, [f"{area:.1f}" for area in areas])
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def _area(result: Result) -> float:
    return 100 * (result.attack.swept_area or 0)


def _percent(results: Sequence[Result], defence: str, field: str) -> list[float]:
    """NaN, which is not drawn, where the defence was not run."""
    shares = map(figure_of(defence, field), results)
    return [np.nan if share is None else 100 * share for share in shares]
