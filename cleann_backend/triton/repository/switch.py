"""Take a repository, and the servers that read it, from one generation to the next."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from cleann_backend.errors import CleannError
from cleann_backend.triton.client import Control
from cleann_backend.triton.client.control import NO_SHIELD
from cleann_backend.triton.contract import stored
from cleann_backend.triton.repository.build import Build
from cleann_backend.triton.repository.disk import Mover
from cleann_backend.triton.repository.installed import Installed
from cleann_backend.victim.reading.model_folder import read_model_folder

SETTLE_SECONDS = 1
"""A poll lists the models and then reads them. It must not list too early and read too late."""


class Switch:
    def __init__(
        self, repository: Path, name: str, built: Build, servers: Sequence[Control]
    ) -> None:
        self._repository, self._built, self._servers = repository, built, servers
        self._mover = Mover(built.folder, repository)
        self._before = Installed(self._mover, name, servers)
        self._present = [model for model in built.entrances if (repository / model).exists()]
        self._configs = {model: self._read_config(model) for model in self._present}

    def run(self) -> list[str]:
        """Gives the older generations that were kept."""
        built, before = self._built, self._before
        needed = before.still_needed() - {built.generation}
        try:
            self._add_stages()
            for model in reversed(built.entrances):  # If another cannot load, NAME is not touched.
                self._switch(model)
        except CleannError:
            with suppress(CleannError):  # The first failure is the one to tell.
                self._go_back()
            raise
        for model in before.entrances.keys() - set(built.entrances):
            before.remove(model)
        before.clear(keep={built.generation, *needed})
        return sorted(needed)

    def _add_stages(self) -> None:
        self._add(self._built.stages)
        self._add(self._built.pipelines)
        if self._built.trial is not None:
            for server in self._servers:
                server.try_out(self._built.pipelines[0], self._built.trial)
        victim_served = not self._before.entrances.keys() >= set(self._present)
        if (self._before.live or victim_served) and not self._servers:
            time.sleep(SETTLE_SECONDS)

    def _add(self, models: Sequence[str]) -> None:
        for model in models:
            self._mover.place(Path(model))
        with ThreadPoolExecutor() as pool:  # None is still loading when another's failure is told.
            list(pool.map(lambda server: server.load(models), self._servers))

    def _switch(self, model: str) -> None:
        if model in self._present:
            self._update(model)
        else:
            self._mover.place(Path(model))
        for server in self._servers:
            server.load([model], self._built.generation)

    def _update(self, model: str) -> None:
        """The config comes last. A victim's own files stay, and an ensemble does not read them."""
        new, old = self._built.folder / model, self._repository / model
        folder = read_model_folder(new)
        version = str(folder.version)
        paths = sorted(folder.label_files().values())
        if folder.config.backend:
            paths += sorted((new / version).iterdir())
        elif not (old / version).is_dir():
            paths.append(new / version)
        for path in dict.fromkeys([*paths, new / stored.CONFIG]):
            self._mover.place(path.relative_to(self._built.folder))

    def _go_back(self) -> None:
        """Some servers may have switched already. The new stages go once none uses them."""
        switched = {m: text for m, text in self._configs.items() if self._read_config(m) != text}
        for model, text in switched.items():
            if text is None:
                self._mover.discard(Path(model, stored.CONFIG))
            else:
                (self._built.folder / model / stored.CONFIG).write_bytes(text)
                self._mover.place(Path(model, stored.CONFIG))
        for model in set(self._built.entrances) - set(self._present):
            self._before.remove(model)
        for server in self._servers:
            for model in switched:
                server.load([model], self._before.entrances.get(model, NO_SHIELD))
        self._before.clear(keep=self._before.generations)

    def _read_config(self, model: str) -> bytes | None:
        path = self._repository / model / stored.CONFIG
        return path.read_bytes() if path.exists() else None
