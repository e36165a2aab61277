"""What `defend --propose` writes: a shield, and inside it the evidence for a person to judge.

    FOLDER/                         the shield, which `export` takes
    FOLDER/evidence/proposal.json   what it changes and why, and the requests that taught it
    FOLDER/evidence/ID.png          each trigger that it changes

An export leaves the evidence behind, since it copies no folder.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import AwareDatetime, ValidationError

from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.arrays import Record
from cleann_backend.cli.support.fitting import check_shield_output
from cleann_backend.cli.support.outputs import write_output
from cleann_backend.errors import InputError
from cleann_backend.report import triggers
from cleann_backend.shield import LearnedTrigger
from cleann_backend.shield.folder import shield_sha256
from cleann_backend.shield.learning import Change
from cleann_backend.shield.storage import load_blueprint, save_blueprint
from cleann_backend.stages import Blueprint
from cleann_backend.triton.evidence.folder import Entry
from cleann_backend.triton.repository import Served


class _Evidence(Record):
    time: AwareDatetime
    generation: str
    """The served one, on which it builds."""
    shield_sha256: str
    changes: tuple[Change, ...]
    triggers: list[dict[str, Any]]


class ProposalFolder:
    def __init__(self, path: Path, repository: Path) -> None:
        if path.resolve().is_relative_to(repository):
            raise InputError(f"{path} is inside the repository, which --propose leaves alone.")
        check_shield_output(path)
        self.path, self._record = path, path / "evidence" / "proposal.json"

    def resume(self, served: Served) -> tuple[Blueprint, Sequence[Change]] | None:
        """So that a pipeline which runs it again has nothing new to approve."""
        try:
            evidence = _Evidence.model_validate_json(self._record.read_bytes())
            basis = evidence.generation, evidence.shield_sha256
            if basis == (served.generation, shield_sha256(self.path)):
                return load_blueprint(self.path), evidence.changes
        except (OSError, ValidationError, InputError):
            pass  # It was cut short or changed by hand, and is to be written afresh.
        return None

    def write(
        self, served: Served, new: Blueprint, changes: Sequence[Change], kept: Sequence[Entry]
    ) -> None:
        """`kept` are the quarantine's entries."""
        changed = [each for each in new.known_triggers if each.id in {c.id for c in changes}]
        pictures = {
            self._record.with_name(f"{each.id}.png"): triggers.as_picture(
                LearnedTrigger.of(each, new), new
            )
            for each in changed
        }
        self._record.unlink(missing_ok=True)
        save_blueprint(new, self.path)
        for stale in set(self._record.parent.glob("[0-9a-f]" * 8 + ".png")) - set(pictures):
            stale.unlink()
        for path, picture in pictures.items():
            write_output(path, picture)
        evidence = _Evidence(
            time=datetime.now(UTC),
            generation=served.generation,
            shield_sha256=shield_sha256(self.path),
            changes=tuple(changes),
            triggers=[triggers.as_json(e) | {"taught_by": _taught_by(e, kept)} for e in changed],
        )
        write_output(self._record, f"{evidence.model_dump_json(indent=2)}\n".encode())


def _taught_by(lesson: Lesson, kept: Sequence[Entry]) -> list[dict[str, Any]]:
    seen = set(lesson.seen.tolist())
    return [
        {"file": f"{entry.name}.npy", **entry.answer.model_dump(mode="json")}
        for entry in sorted(kept, key=lambda entry: entry.nanoseconds)
        if entry.answer and entry.answer.digest in seen
    ]
