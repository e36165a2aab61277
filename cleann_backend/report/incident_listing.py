"""An incident for a terminal, and as JSON."""

import json
import re
from collections.abc import Iterator
from datetime import UTC, datetime

from cleann_backend.report.text import counted, moment
from cleann_backend.report.triggers import target_of
from cleann_backend.triton.evidence.journal import Line
from cleann_backend.triton.incident import Attack, Incident

MOST_LISTED = 10
MEANINGS = {
    "served": "flagged, and served the attacker's class all the same",
    "stopped": "given that class by the victim, and served another or an error",
    "suspected": "served that class with no alarm during the attack, the most doubtful first",
}
_BEYOND_ASCII = re.compile("[^\x00-\x7e]+")


def conclusion(incident: Incident) -> str:
    found = counted(len(incident.attacks), "attack") if incident.attacks else "No attack"
    inputs, alarms = incident.coverage.inputs, incident.coverage.flagged
    if not inputs:
        return f"There are no records of {incident.name} to read, so nothing can be said."
    return (
        f"{found} in the records of {incident.name}, which hold {counted(inputs, 'input')} and "
        f"{counted(alarms, 'alarm')}."
    )


def title(attack: Attack) -> str:
    return f"Attack on {target_of(attack.target, attack.subject.victim)}"


def learning(attack: Attack) -> str:
    if not attack.triggers:
        return "never"
    when = moment(attack.learned) if attack.learned else "earlier"
    return f"{when}, as trigger {', '.join(lesson.id for lesson in attack.triggers)}"


def notes(incident: Incident) -> Iterator[str]:
    """What the records cover, and what they cannot show."""
    coverage, records, drift = incident.coverage, incident.records, incident.drift
    if coverage.journal is None:
        yield (
            "There is no journal, so this is from the quarantine alone, which keeps only some of "
            "the flagged inputs. A journal would add all the others, and the suspected requests: "
            "those that were served the attacker's class with no alarm. To keep one, set "
            "journal.folder in the --config of an export."
        )
    else:
        yield f"The journal runs from {' to '.join(map(_spoken, coverage.journal))}."
        if coverage.missed:
            yield (
                f"It lacks {counted(coverage.missed, 'input')} of these attacks that the "
                "quarantine has, and so may lack others. It was off, was full or dropped lines."
            )
    for kind in records.absent:
        yield f"The {kind}'s folder is not on this machine, or nothing has been written to it yet."
    if drift:
        first, last = min(each.first for each in drift), max(each.last for each in drift)
        yield (
            f"Between {_spoken(first)} and {_spoken(last)}, "
            f"{sum(each.inputs for each in drift):,} inputs were contradicted in "
            f"{len({each.target for each in drift}):,} classes at once. They are not listed, since "
            "drift does that. So does a trigger that gives many classes, until it is learned."
        )
    if records.unlabelled:
        yield (
            f"Left out: {counted(records.unlabelled, 'file')} in the quarantine with no record of "
            "what was served, as the first releases wrote them. `cleann scan` can show them."
        )
    if records.damaged:
        yield f"Left out: {counted(records.damaged, 'damaged line')} of the journal."


def as_text(incident: Incident) -> Iterator[str]:
    yield conclusion(incident)
    for attack in incident.attacks:
        yield from ("", title(attack))
        yield f"  First      {moment(attack.first)}"
        yield f"  Last       {moment(attack.last)}"
        yield f"  Learned    {learning(attack)}"
        for outcome, requests in attack.outcomes.items():
            yield f"  {outcome.capitalize():<11}{len(requests):,}: {MEANINGS[outcome]}"
            yield from map(_listed, requests.lines(MOST_LISTED))
            if len(requests) > MOST_LISTED:
                yield f"    and {len(requests) - MOST_LISTED:,} more, which --json lists"
    yield from ("", *notes(incident))


def as_json(incident: Incident) -> Iterator[str]:
    """One object in pieces, since it may be larger than memory."""
    coverage = incident.coverage
    whole = {"inputs": coverage.inputs, "flagged": coverage.flagged, "notes": list(notes(incident))}
    yield f'{json.dumps(whole).removesuffix("}")}, "attacks": ['
    for at, attack in enumerate(incident.attacks):
        names = attack.subject.victim.class_names
        facts = {
            "target": attack.target,
            "class": names[attack.target] if 0 <= attack.target < len(names) else None,
            "first": attack.first,
            "last": attack.last,
            "learned": attack.learned,
            "triggers": [lesson.id for lesson in attack.triggers],
        }
        yield (", " if at else "") + json.dumps(facts, default=_as_in_the_journal).removesuffix("}")
        for outcome, requests in attack.outcomes.items():
            yield f', "{outcome}": ['
            for run, text in enumerate(requests.texts()):
                yield ("," if run else "") + _BEYOND_ASCII.sub(_escaped, text.decode())
            yield "]"
        yield "}"
    yield "]}\n"


def _listed(line: Line) -> str:
    sender = json.dumps(line.request_id, ensure_ascii=False) if line.request_id else "no request ID"
    row = "" if line.row is None else f", row {line.row}"
    served = "an error" if line.served_label is None else f"class {line.served_label}"
    return f"    {moment(line.time)}  {sender}{row}: {line.reason or 'no alarm'}, served {served}"


def _spoken(seconds: float) -> str:
    return moment(datetime.fromtimestamp(seconds, UTC))


def _escaped(found: re.Match[str]) -> str:
    """A client's text may hold codes that a terminal obeys."""
    return json.dumps(found[0])[1:-1]


def _as_in_the_journal(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")
