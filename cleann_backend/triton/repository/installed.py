"""What a repository holds of one shield today, and how to take it out."""

import time
from collections.abc import Collection, Sequence
from pathlib import Path

from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import generations, stored
from cleann_backend.triton.repository.disk import Mover
from cleann_backend.triton.repository.served import Served, read_facts

GRACE_SECONDS = 300
"""By this long after a switch, every polling server is taken to have followed it."""


class Installed:
    def __init__(self, mover: Mover, name: str, servers: Sequence[Control]) -> None:
        self._mover, self._name, self._servers = mover, name, servers
        repository = mover.repository
        models = (name, stored.verdicts_model(name), stored.encoded_model(name))
        found = {model: read_facts(repository / model, name) for model in models}
        self.entrances = {model: facts.generation for model, facts in found.items() if facts}
        """From each model that clients call to its generation."""
        payloads = generations.payloads(repository, name)
        self.generations = {payload.name for payload in payloads}
        self.live = any(map(generations.is_held, payloads))

    def still_needed(self) -> set[str]:
        """Generations that must outlast a switch that is about to be made.

        A polling server unloads a deleted stage at once, and only then loads what replaces it.
        """
        if self._servers or not self.live:
            return set()
        model = self._mover.repository / self._name
        switched = next(
            (p.stat().st_mtime for p in (model / stored.CONFIG, model) if p.exists()), 0
        )
        if time.time() - switched > GRACE_SECONDS:
            # An export that was killed may have left stages that a server is loading just now.
            payloads = generations.payloads(self._mover.repository, self._name)
            fresh = (p.name for p in payloads if time.time() - p.stat().st_mtime < GRACE_SECONDS)
            return {*self.entrances.values(), *fresh}
        return self.generations

    def clear(self, keep: Collection[str]) -> None:
        """Remove every other generation, once no request reaches it."""
        repository = self._mover.repository
        old = [p for p in generations.payloads(repository, self._name) if p.name not in keep]
        stages = [p.parents[1].name for p in old if p.parents[1].name.endswith(p.name)]
        for server in self._servers:
            server.settle(stages)
            server.drain(stages)
        # A repository in which an ensemble lacks a step would stop Triton from starting.
        for model in sorted(stages, key=self._runs_python):
            self.remove(model)
        for payload in old:
            self._mover.discard(payload.relative_to(repository))

    def _runs_python(self, model: str) -> bool:
        return (self._mover.repository / model / stored.VERSION / "model.py").exists()

    def remove(self, model: str) -> None:
        self._mover.discard(Path(model))
        for server in self._servers:
            server.unload(model)


def generations_in_use(served: Served, servers: Sequence[Control]) -> set[str]:
    """Those that would stay loaded beside a new one, if it were published now."""
    unmoved = Mover(served.repository, served.repository)
    return Installed(unmoved, served.name, servers).still_needed()
