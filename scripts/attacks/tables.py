"""Every defence's figures on every victim, as Markdown tables."""

from collections.abc import Callable, Iterable, Sequence

from scripts.attacks.markup import mean, sections, table
from scripts.attacks.measuring import PAPER, SHIELD, Figures, Result, defences_in

Column = Callable[[Result], float | None]


def markdown(results: Sequence[Result]) -> str:
    attacked = [result for result in results if not result.attack.honest]
    defences = defences_in(results)
    shields = [defence for defence in defences if defence in (SHIELD, PAPER)]
    tables = {"Clean inputs": _by_victim(results, _clean_columns(shields))}
    if attacked:
        undefended: dict[str, Column] = {"No defence": lambda result: result.attack_success}
        tables |= {
            "Served": _by_victim(attacked, undefended | _each(defences, "served_success")),
            "Unflagged": _by_victim(attacked, _each(defences, "attack_success")),
            "AUROC": _by_victim(attacked, _each(defences, "auroc")),
            "True label": _by_victim(attacked, _each(shields, "recovery")),
        }
    return sections(tables)


def ablations(results: Sequence[Result]) -> dict[str, str]:
    ablated = [result for result in results if result.alone]
    if not ablated:
        return {}
    return {
        "Served with one score alone": _by_score(ablated, lambda r: r.alone),
        "Served with one score left out": _by_score(ablated, lambda r: r.without),
    }


def figure(defence: str, field: str) -> Column:
    """None for a victim that this defence was not run on."""
    return lambda one: getattr(one.defences[defence], field) if defence in one.defences else None


def _each(defences: Iterable[str], field: str, heading: str = "{}") -> dict[str, Column]:
    return {heading.format(defence): figure(defence, field) for defence in defences}


def _clean_columns(shields: list[str]) -> dict[str, Column]:
    return {
        "Accuracy": lambda result: result.accuracy,
        **_each(shields, "false_alarms", "{}: false alarms"),
        **_each(shields, "accuracy_drop", "{}: accuracy lost"),
    }


def _by_victim(results: Sequence[Result], columns: dict[str, Column]) -> str:
    rows = {result.name: [column(result) for column in columns.values()] for result in results}
    means = [mean(values) for values in zip(*rows.values(), strict=True)]
    return table(["Victim", *columns], [*rows.items(), ("**Mean**", means)])


def _by_score(results: Sequence[Result], variants: Callable[[Result], dict[str, Figures]]) -> str:
    shields = {"All scores": [result.defences[SHIELD] for result in results]}
    for score in variants(results[0]):
        shields[f"`{score}`"] = [variants(result)[score] for result in results]
    rows = [
        (name, [*(one.served_success for one in row), mean(one.false_alarms for one in row)])
        for name, row in shields.items()
    ]
    return table(["Score", *(result.name for result in results), "Mean false alarms"], rows)
