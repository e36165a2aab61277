"""The tables of the results page, and the summary that heads it."""

from collections.abc import Sequence

from scripts.attacks.catalogue import GROUPS
from scripts.attacks.markup import Cell, Row, mean, sections, table
from scripts.attacks.measuring import SHIELD, Result, defences_in
from scripts.attacks.tables import Column, ablations, figure

MEASURES = {
    "Served": "served_success",
    "Unflagged": "attack_success",
    "True label": "recovery",
    "False alarms": "false_alarms",
    "Accuracy lost": "accuracy_drop",
    "AUROC": "auroc",
}
SUMMARISED = ("True label", "False alarms", "Accuracy lost")
LEARNED = ("Served", "True label", "False alarms", "Accuracy lost")


def overview(results: Sequence[Result]) -> str:
    attacked = [result for result in results if not result.attack.honest]
    defences = defences_in(attacked)
    compared = [result for result in attacked if list(result.defences) == defences]
    tables = {"Attacks served, by group": summary(results)} if attacked else {}
    if compared and len(defences) > 1:
        title = f"Means over the {len(compared)} attacks that every defence met"
        tables[title] = _by_defence(compared, defences)
    tables["The shield on each victim"] = _by_victim(results)
    if any(result.lock_out for result in results):
        tables["The lock-out"] = _lock_outs(results)
    if changed := [result for result in results if result.everyday]:
        tables["Everyday changes"] = _everyday(changed)
    if any(result.lopsided for result in results):
        tables["Lopsided fits"] = _lopsided(results)
    return sections(tables | ablations(results))


def in_groups(results: Sequence[Result]) -> list[Result]:
    """The benchmark's groups in their own order, then any others."""
    order = list(dict.fromkeys([*GROUPS, *(result.attack.group for result in results)]))
    return sorted(results, key=lambda result: (order.index(result.attack.group), result.name))


def summary(results: Sequence[Result]) -> str:
    """A row for each group of attacks: the mean share served, then the shield's other figures."""
    attacked = [result for result in in_groups(results) if not result.attack.honest]
    others = {f"{SHIELD}: {name.lower()}": MEASURES[name] for name in SUMMARISED}
    columns = {
        "No defence": lambda result: result.attack_success,
        **{defence: figure(defence, "served_success") for defence in defences_in(attacked)},
        **{heading: figure(SHIELD, field) for heading, field in others.items()},
    }
    if any(result.learned for result in attacked):
        columns[f"{SHIELD} after learning"] = _learned("served_success")
    rows: list[Row] = []
    for group in dict.fromkeys(result.attack.group for result in attacked):
        members = [result for result in attacked if result.attack.group == group]
        means = [mean(map(column, members)) for column in columns.values()]
        rows.append((f"{group} ({len(members)})", means))
    return table(["Attacks (victims)", *columns], rows)


def _learned(field: str) -> Column:
    return lambda result: getattr(result.learned, field) if result.learned else None


def _by_defence(results: Sequence[Result], defences: list[str]) -> str:
    rows = [
        (defence, [mean(map(figure(defence, field), results)) for field in MEASURES.values()])
        for defence in defences
    ]
    return table(["Defence", *MEASURES], rows)


def _by_victim(results: Sequence[Result]) -> str:
    columns = {name: figure(SHIELD, field) for name, field in MEASURES.items()}
    rows = [
        (one.name, [one.accuracy, one.attack_success, *(each(one) for each in columns.values())])
        for one in results
    ]
    return table(["Victim", "Accuracy", "Served, no defence", *columns], rows)


def _lock_outs(results: Sequence[Result]) -> str:
    rows: list[Row] = []
    for one in results:
        if one.lock_out:
            counts = map(str, (one.lock_out.sent, one.lock_out.served, one.lock_out.last_served))
            rows.append((one.name, [*counts, *(_learned(MEASURES[name])(one) for name in LEARNED)]))
    afterwards = [f"Then: {name.lower()}" for name in LEARNED]
    return table(["Victim", "Attacks sent", "Attacks served", "Last one served", *afterwards], rows)


def _everyday(results: Sequence[Result]) -> str:
    fields = {"accuracy": "accuracy", "lost": "accuracy_drop", "flagged": "flagged"}
    columns = {
        f"{result.name}: {heading}": [getattr(harm, field) for harm in result.everyday.values()]
        for result in results
        for heading, field in fields.items()
    }
    rows: list[Row] = [*zip(results[0].everyday, zip(*columns.values(), strict=True), strict=True)]
    return table(["Change", *columns], [*rows, ("**Mean**", [*map(mean, columns.values())])])


def _lopsided(results: Sequence[Result]) -> str:
    rows: list[Row] = []
    for result in results:
        for standing, fit in result.lopsided.items():
            about: list[Cell] = [standing, str(fit.fit_images), str(fit.common_classes)]
            shares = [fit.rare_kept, fit.kept, fit.flagged, fit.served_success]
            rows.append((result.name, [*about, *shares]))
    headings = ["Victim", "Attacker's class", "Fit images", "Common classes", "Rare class kept"]
    return table([*headings, "Other classes kept", "Other classes flagged", "Served"], rows)
