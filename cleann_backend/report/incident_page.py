"""An incident as one page, which names no file or account of the server and so can be sent on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from pathlib import Path

import numpy as np

from cleann_backend.arrays import Array
from cleann_backend.errors import InputError
from cleann_backend.images import stacks
from cleann_backend.report import incident_listing, markup, plots
from cleann_backend.report.panels import Painter
from cleann_backend.stages.forms import at_fitted_size, from_planes
from cleann_backend.triton.evidence.journal import Line
from cleann_backend.triton.incident import Attack, Incident
from cleann_backend.triton.incident.outcomes import Requests
from cleann_backend.triton.repository.history import Entry

MOST_ROWS, MOST_PICTURES = 50, 6
MOST_AVERAGED, LEAST_AVERAGED = 64, 4
MOST_SEARCHED = 200_000
"""Of an outcome's requests, for those whose image was kept."""
_NEAR = timedelta(days=1)
_SWITCHES = {
    "export": "A shield was exported.",
    "defend": "The shield's triggers were brought up to date.",
    "rollback": "An earlier shield was served again.",
    "restore": "The shield was taken away.",
}


@dataclass(frozen=True)
class _Outcome:
    name: str
    count: int
    rows: list[Line]
    pictures: list[tuple[Line, Array]]


def render(incident: Incident) -> bytes:
    return markup.page(
        "incident",
        {"Model": incident.name},
        incident=incident,
        words=incident_listing,
        attacks=[_attack(attack, incident) for attack in incident.attacks],
    )


def _attack(attack: Attack, incident: Incident) -> dict[str, object]:
    outcomes = [
        _Outcome(
            name,
            len(requests),
            list(requests.lines(MOST_ROWS)),
            list(islice(_images(requests, attack, incident), MOST_AVERAGED)),
        )
        for name, requests in attack.outcomes.items()
    ]
    switches = [e for e in incident.history if attack.first <= e.time <= attack.last + _NEAR]
    events = [(attack.first, "The attack's first input."), (attack.last, "Its last input.")]
    events += [(each.time, _switch(each, attack)) for each in switches]
    times = {name: requests.times for name, requests in attack.outcomes.items()}
    return {
        "attack": attack,
        "victim": attack.subject.victim,
        "timeline": plots.timeline(times, attack.learned),
        "events": sorted(events),
        "trigger": dict(_trigger(attack, [i for each in outcomes[:2] for _, i in each.pictures])),
        "outcomes": outcomes,
        "most_pictures": MOST_PICTURES,
    }


def _switch(entry: Entry, attack: Attack) -> str:
    """Of an entry's own words, those on other settings than the mode may name folders."""
    learned = entry.time == attack.learned
    act = "A shield that knows the trigger was first served." if learned else _SWITCHES[entry.by]
    return " ".join([act, *(f"Its {each}" for each in entry.changes if each.startswith("mode "))])


def _trigger(attack: Attack, flagged: list[Array]) -> Iterator[tuple[str, Array]]:
    subject = attack.subject
    painter, pixels = Painter(subject.victim, subject.preprocess), subject.pixels
    for lesson in attack.triggers:
        if (pattern := lesson.pattern).add.shape != pixels.mean.shape:
            continue  # It was learned for a victim of another size.
        grey = np.broadcast_to((pixels.low + pixels.high) / 2, pixels.mean.shape)
        for ground, image in ("the mean clean image", pixels.mean), ("grey", grey):
            stamped = from_planes(pixels.clip(pattern.stamp(image[None])), subject.victim)
            yield f"Trigger {lesson.id}, on {ground}", painter.pixels(stamped[0])
    if len(flagged) >= LEAST_AVERAGED:
        yield f"The mean of {len(flagged)} flagged inputs", np.mean(flagged, 0).astype(np.uint8)


def _images(requests: Requests, attack: Attack, incident: Incident) -> Iterator[tuple[Line, Array]]:
    """Of those inputs that the quarantine or the sample still holds."""
    records = incident.records
    flagged = {file.name: file for file in records.flagged}
    sampled = {(a.time, a.request_id, a.row): file for file, a in records.sampled.items()}
    for line in requests.lines(MOST_SEARCHED):
        if file := flagged.get(line.file or "") or sampled.get(
            (line.time, line.request_id, line.row)
        ):
            with suppress(InputError, OSError):  # It has just been evicted, or is damaged.
                yield line, _picture(file, attack)


def _picture(file: Path, attack: Attack) -> Array:
    victim, preprocess = attack.subject.victim, attack.subject.preprocess
    batch = at_fitted_size(stacks.read_images(file)[:1], preprocess, victim)
    return Painter(victim, preprocess).pixels(batch[0])
