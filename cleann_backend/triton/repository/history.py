"""Who changed what is served under one name, when and why, with the last generations themselves."""

import getpass
import os
import socket
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Self

from pydantic import AwareDatetime, Field, ValidationError

from cleann_backend.arrays import Record
from cleann_backend.errors import InputError
from cleann_backend.shield import load_blueprint
from cleann_backend.shield.learning.lessons import barring, is_same_victim
from cleann_backend.stages import Blueprint
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.build import Build
from cleann_backend.triton.repository.disk import local_path
from cleann_backend.triton.repository.served import read_facts, read_served
from cleann_backend.triton.repository.snapshots import Snapshot
from cleann_backend.triton.repository.store import Store

GENERATIONS_KEPT = 20
"""Besides the one that is served."""
By = Literal["export", "defend", "rollback", "restore"]


class Entry(Record):
    generation: str | None
    """None once `restore` has put the original back."""
    time: AwareDatetime
    by: By
    author: str | None = None
    """None for a generation that was found in the repository, with no record of its coming."""
    reason: str | None = None
    changes: tuple[str, ...]
    triggers: tuple[str, ...] = ()
    """The IDs of those that it knows."""
    rolled_back: dict[str, AwareDatetime] = Field(default_factory=dict)
    """Generations that a rollback left, and when, until a later shield bars their triggers."""


class _Record(Record):
    format: Literal[1] = 1
    entries: tuple[Entry, ...] = ()
    pending: Entry | None = None
    """Written before a switch. If the command was killed, the repository tells whether it holds."""
    snapshots: tuple[Snapshot, ...] = ()


@dataclass(frozen=True)
class Deed:
    """What a command says of the switch that it is about to make."""

    by: By
    changes: Sequence[str]
    reason: str | None = None
    rolled_back: Mapping[str, datetime] | None = None
    """None to pass on those of the entry before."""


class History:
    """As it stands now. To change it, hold the repository `locked` and use `to_change`."""

    def __init__(self, model: Path, store: Store) -> None:
        self.model, self._store = model, store
        record = _read(store.record)
        facts = read_facts(model, model.name)
        self.served = facts.generation if facts else None
        self._snapshots = {each.generation: each for each in record.snapshots}
        self._recorded = list(record.entries)
        if record.pending and record.pending.generation == self.served:
            self._recorded.append(record.pending)

    @classmethod
    def of(cls, model: str | Path) -> Self:
        model = local_path(model).resolve()
        return cls(model, Store.to_read(model.parent, model.name))

    @classmethod
    def to_change(cls, model: Path) -> Self:
        """What is served is kept first, if it came with no record, as from an earlier release."""
        history = cls(model, Store.to_write(model.parent, model.name))
        history._recorded = history.entries()
        if history.served and not history.keeps(history.served):
            with suppress(InputError):  # An export mends a damaged model, which cannot be kept.
                history._keep(model.parent, history.served)
        return history

    def entries(self) -> list[Entry]:
        """The oldest first."""
        if self.served is None or (self._recorded and self._recorded[-1].generation == self.served):
            return list(self._recorded)
        known: tuple[str, ...] = ()
        with suppress(InputError):
            known = _ids(load_blueprint(read_served(self.model).shield))
        found = Entry(
            generation=self.served,
            time=datetime.fromtimestamp((self.model / stored.CONFIG).stat().st_mtime, UTC),
            by="export",
            changes=("It was found in the repository, with no record of how it came there.",),
            triggers=known,
        )
        return [*self._recorded, found]

    def check_exists(self) -> None:
        if not (self.served or self._recorded):
            raise InputError(
                f"{self.model} is not a served shield, and has no history: give the "
                "REPOSITORY/NAME that `cleann export` wrote."
            )

    def keeps(self, generation: str | None) -> bool:
        return generation in self._snapshots

    def build(self, generation: str, folder: Path) -> Build:
        return self._snapshots[generation].build(self._store, folder)

    def manifest(self, generation: str) -> stored.Manifest:
        if generation == self.served:
            return read_served(self.model).manifest
        return self._snapshots[generation].manifest(self._store)

    def blueprint(self, generation: str) -> Blueprint:
        if generation == self.served:
            return load_blueprint(read_served(self.model).shield)
        if not self.keeps(generation):
            raise InputError(f"Generation {generation} is no longer kept.")
        return self._snapshots[generation].blueprint(self._store)

    @property
    def rolled_back(self) -> dict[str, datetime]:
        return dict(self._recorded[-1].rolled_back) if self._recorded else {}

    def with_bars(self, blueprint: Blueprint) -> Blueprint:
        """The served shield, barring the triggers that rollbacks have taken from it.

        A rollback serves a generation exactly as it was, so that shield cannot say this itself.
        """
        for generation, when in self.rolled_back.items():
            try:
                left = self.blueprint(generation)
            except InputError:
                continue  # It may have been left because it was damaged.
            if not is_same_victim(left.victim, blueprint.victim):
                continue
            present = {*_ids(blueprint), *(lesson.id for lesson in blueprint.barred)}
            for lesson in (*left.known_triggers, *left.barred):
                if lesson.id not in present:
                    blueprint = barring(blueprint, lesson, when)
        return blueprint

    @contextmanager
    def recording(self, deed: Deed, new: tuple[Build, Blueprint] | None) -> Iterator[None]:
        """Around a switch to `new`, or to the original. One that changes nothing gets no entry."""
        generation = new[0].generation if new else None
        rolled_back = self.rolled_back if deed.rolled_back is None else dict(deed.rolled_back)
        entry = Entry(
            generation=generation,
            time=datetime.now(UTC),
            by=deed.by,
            author=_author(),
            reason=deed.reason,
            changes=tuple(deed.changes),
            triggers=_ids(new[1]) if new else (),
            rolled_back=rolled_back,
        )
        is_news = (generation, rolled_back) != (self.served, self.rolled_back)
        if new:
            self._keep(new[0].folder, new[0].generation)
        self._write(entry if is_news else None)
        try:
            yield
        finally:
            facts = read_facts(self.model, self.model.name)
            self.served = facts.generation if facts else None
            if is_news and self.served == generation:
                self._recorded.append(entry.model_copy(update={"time": self._switched(entry)}))
            with suppress(OSError):  # The pending entry already says as much.
                self._tidy()

    def _switched(self, entry: Entry) -> datetime:
        """The config's rename, which may come minutes after the start and before the end."""
        now, config = datetime.now(UTC), self.model / stored.CONFIG
        renamed = datetime.fromtimestamp(config.stat().st_ctime, UTC) if config.exists() else now
        return min(max(renamed, entry.time), now)

    def _keep(self, root: Path, generation: str) -> None:
        self._snapshots[generation] = Snapshot.take(root, self.model.name, generation, self._store)

    def _tidy(self) -> None:
        """A run of lessons must not push out the last generation that a person chose."""
        newest_first = [each for each in reversed(self._recorded) if each.generation]
        kept = list(dict.fromkeys(each.generation for each in newest_first))[: GENERATIONS_KEPT + 1]
        kept += [each.generation for each in newest_first if each.by != "defend"][:1]
        kept += self.rolled_back
        self._snapshots = {name: each for name, each in self._snapshots.items() if name in kept}
        self._write(None)
        self._store.keep_only({d for s in self._snapshots.values() for d in s.files.values()})

    def _write(self, pending: Entry | None) -> None:
        snapshots = tuple(self._snapshots.values())
        record = _Record(entries=tuple(self._recorded), pending=pending, snapshots=snapshots)
        self._store.write_record(record.model_dump_json(indent=1))


def _read(path: Path) -> _Record:
    try:
        return _Record.model_validate_json(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return _Record()
    except ValidationError as error:
        raise InputError(
            f"{path} is damaged, or is of a later release. Move it away to begin a new history."
        ) from error


def _ids(blueprint: Blueprint) -> tuple[str, ...]:
    return tuple(lesson.id for lesson in blueprint.known_triggers)


def _author() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's account may have no name.
        user = str(os.getuid())
    return os.environ.get("CLEANN_AUTHOR") or f"{user}@{socket.gethostname()}"
