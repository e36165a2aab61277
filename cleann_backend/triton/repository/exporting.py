"""Write or replace the models of one shield."""

import re
import time
import uuid
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from google.protobuf import text_format
from tritonclient.grpc.model_config_pb2 import ModelConfig

from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield import load_blueprint
from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.contract.facts import Facts
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.repository.build import Build, build, digest
from cleann_backend.triton.repository.workspace import workspace

GRACE_SECONDS = 300
"""By this long after a switch, every polling server is taken to have followed it."""

_SETTLE_SECONDS = 1
"""A poll lists the models and then reads them. It must not list too early and read too late."""


@dataclass(frozen=True)
class Exported:
    models: list[str]
    """Those that clients call."""
    generation: str
    kept: list[str]
    """Older generations that a running server may still be using."""


def export(
    shield_path: str | Path,
    repository: str | Path,
    name: str,
    deployment: Deployment | None = None,
    *,
    servers: Sequence[Control] = (),
) -> Exported:
    """Write or replace the models of `name`. Killed at any point, it leaves the old or the new.

    Each of `servers` loads the new stages before the switch, and lets go of the old ones after.
    """
    shield, repository = Path(shield_path), Path(repository).resolve()
    manifest = stored.Manifest(
        format=stored.FORMAT, name=name, deployment=deployment or Deployment()
    )
    _check(manifest, repository)
    blueprint = load_blueprint(shield)
    for server in servers:
        server.check()
    repository.mkdir(parents=True, exist_ok=True)
    _current_entrances(repository, name, wanted=[name])  # The workspace may lie inside it.
    with workspace(repository, name) as scratch:
        built = build(shield, blueprint, manifest, scratch)
        return _Switch(repository, name, built, servers).run()


def _check(manifest: stored.Manifest, repository: Path) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][\w.-]{0,99}", manifest.name, re.ASCII):
        raise InputError(
            f"{manifest.name!r} cannot name a model: give --name up to 100 letters, digits, "
            "dots, dashes and underscores, the first a letter or digit."
        )
    quarantine, overlay = manifest.deployment.quarantine, manifest.deployment.overlay
    if quarantine and quarantine.folder.resolve().is_relative_to(repository):
        raise InputError("quarantine.folder is inside the repository, where Triton would load it.")
    if overlay and not overlay.is_file():
        raise InputError(f"The overlay {overlay} is not a file.")


def _current_entrances(repository: Path, name: str, wanted: Collection[str]) -> dict[str, str]:
    """From each model that clients call today to its generation."""
    current = {}
    for model in (name, stored.encoded_model(name)):
        facts = _read_facts(repository / model)
        if facts and facts.name == name:
            current[model] = facts.generation
        elif model in wanted and (repository / model).exists():
            raise InputError(
                f"{repository / model} is some other model: move it away, or choose another name."
            )
    return current


def _read_facts(model: Path) -> Facts | None:
    try:
        text = (model / stored.CONFIG).read_text("utf-8")
        return Facts.of(text_format.Parse(text, ModelConfig(), allow_unknown_field=True))
    except (OSError, UnicodeError, text_format.ParseError):
        return None


class _Switch:
    """Takes the repository from one generation to the next, by renames alone."""

    def __init__(
        self, repository: Path, name: str, built: Build, servers: Sequence[Control]
    ) -> None:
        self._repository, self._name, self._built, self._servers = repository, name, built, servers
        self._before = _current_entrances(repository, name, built.entrances)
        payloads = generations.payloads(repository, name)
        self._present = {payload.name for payload in payloads}
        self._live = any(map(generations.is_held, payloads))
        self._configs = {model: self._config(model).read_bytes() for model in self._before}

    def run(self) -> Exported:
        built, needed = self._built, self._still_needed()
        try:
            self._add_stages()
            self._switch_entrances()
        except CleannError:
            with suppress(CleannError):  # The first failure is the one to tell.
                self._go_back()
            raise
        for model in self._before.keys() - set(built.entrances):
            self._remove(model)
        self._clear(keep={built.generation, *needed})
        return Exported(built.entrances, built.generation, sorted(needed))

    def _still_needed(self) -> set[str]:
        """A polling server unloads a deleted stage at once, and only then loads the new ones."""
        if self._servers or not self._live:
            return set()
        switched = max((self._config(model).stat().st_mtime for model in self._before), default=0)
        if time.time() - switched > GRACE_SECONDS:
            return set(self._before.values()) - {self._built.generation}
        return self._present - {self._built.generation}

    def _add_stages(self) -> None:
        for model in self._built.stages:
            self._place(Path(model))
        for server in self._servers:
            server.load(self._built.stages)
        if self._live and not self._servers:
            time.sleep(_SETTLE_SECONDS)

    def _switch_entrances(self) -> None:
        for model in self._built.entrances:
            if model in self._before:
                for file in sorted((self._built.folder / model / stored.VERSION).iterdir()):
                    self._place(file.relative_to(self._built.folder))
                self._place(Path(model, stored.CONFIG))
            else:
                self._place(Path(model))
        for server in self._servers:
            server.load(self._built.entrances, self._built.generation)

    def _go_back(self) -> None:
        """Some servers may have switched already. The new stages go once none uses them."""
        switched = [m for m, text in self._configs.items() if self._config(m).read_bytes() != text]
        for model in switched:
            (self._built.folder / model / stored.CONFIG).write_bytes(self._configs[model])
            self._place(Path(model, stored.CONFIG))
        for model in set(self._built.entrances) - self._before.keys():
            self._remove(model)
        for server, model in product(self._servers, switched):
            server.load([model], self._before[model])
        self._clear(keep=self._present)

    def _clear(self, keep: Collection[str]) -> None:
        old = [p for p in generations.payloads(self._repository, self._name) if p.name not in keep]
        stages = [p.parents[1].name for p in old if p.parents[1].name.endswith(p.name)]
        for server in self._servers:
            server.drain(stages)
        for model in stages:
            self._remove(model)
        for payload in old:
            self._discard(payload)

    def _remove(self, model: str) -> None:
        self._discard(self._repository / model)
        for server in self._servers:
            server.unload(model)

    def _place(self, path: Path) -> None:
        """What is there already, and the same, is left alone: Triton would reload it."""
        new, target = self._built.folder / path, self._repository / path
        if target.exists() and digest(target) == digest(new):
            return
        if target.is_dir():
            self._discard(target)
        target.parent.mkdir(exist_ok=True)
        new.replace(target)

    def _discard(self, path: Path) -> None:
        if path.exists():
            path.rename(self._built.folder / uuid.uuid4().hex)

    def _config(self, model: str) -> Path:
        return self._repository / model / stored.CONFIG
