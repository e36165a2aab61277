"""A note of what is being published, so that the next run can tell of it if this one is killed.

It is a plain file in the repository, where Triton reads only folders.
"""

from collections.abc import Sequence
from pathlib import Path

from pydantic import AwareDatetime, ValidationError

from cleann_backend.arrays import Record
from cleann_backend.shield.learning import Change
from cleann_backend.stages import Blueprint
from cleann_backend.triton.repository import Served


class _Note(Record):
    changes: tuple[Change, ...]
    lessons: dict[str, AwareDatetime | None]
    """When each lesson of the new shield last changed. By this it is known again."""


class Untold:
    def __init__(self, served: Served) -> None:
        self._path = Path(served.repository, f".{served.name}.untold")

    def write(self, changes: Sequence[Change], blueprint: Blueprint) -> None:
        note = _Note(changes=tuple(changes), lessons=_lessons(blueprint))
        self._path.write_text(note.model_dump_json(), "utf-8")

    def live_in(self, blueprint: Blueprint) -> tuple[Change, ...]:
        """The noted changes, if the switch got as far as serving them."""
        try:
            note = _Note.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, ValidationError):  # A torn note is of a switch never begun.
            return ()
        return note.changes if note.lessons == _lessons(blueprint) else ()

    def clear(self) -> None:
        if self._path.exists():  # On a read-only disk, even removing nothing is an error.
            self._path.unlink()


def _lessons(blueprint: Blueprint) -> dict[str, AwareDatetime | None]:
    return {lesson.id: lesson.evidence.last_changed for lesson in blueprint.known_triggers}
