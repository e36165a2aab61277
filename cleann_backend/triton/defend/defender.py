"""One round after another: read the quarantine, learn from it, and publish what was learned.

It keeps nothing of its own on disk. The repository and the quarantine say all that the next round
needs, so it may be killed at any point.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield import Shield
from cleann_backend.shield.learning import Change, NothingToLearnError
from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import generations
from cleann_backend.triton.contract.labels import class_labels
from cleann_backend.triton.defend import evidence
from cleann_backend.triton.defend.metrics import Metrics
from cleann_backend.triton.evidence.folder import EvidenceFolder, Prefix
from cleann_backend.triton.repository import (
    GRACE_SECONDS,
    Served,
    SupersededError,
    read_served,
    republish,
)

LEAST_PAUSE, MOST_PAUSE = 2.0, 20.0
"""Between rounds it rests as long as it worked, so that it takes half a core at most."""
IMPROVE_EVERY_SECONDS = 45
"""Each export loads a second set of stages. A new lesson or a withdrawal never waits for this."""


class Defender:
    """For the shield that `model`, a folder in a repository, serves. `tell` gets the log."""

    def __init__(
        self,
        model: str | Path,
        servers: Sequence[Control] = (),
        tell: Callable[[str], object] = str,
    ) -> None:
        self._model, self._servers, self._tell = model, servers, tell
        served = read_served(model)
        self._generation, self._shield = served.generation, _load(served)
        self._folders: dict[tuple[Path, Prefix], EvidenceFolder] = {}
        self._considered: object = None
        self._published = -float("inf")
        self.unreachable: dict[Control, str] = {}
        """The servers that did not answer in the last round, and why."""
        self.metrics = Metrics(served.name)

    def run(self) -> None:
        """Until the process is stopped. A round that fails is told of once, and tried again."""
        last_failure = ""
        while True:
            start = time.monotonic()
            try:
                self.round()
                last_failure = ""
            except (CleannError, OSError) as error:
                self.metrics.failures.inc()
                if str(error) != last_failure:
                    self._tell(f"This round failed, and will be tried again: {error}")
                last_failure, start = str(error), start - MOST_PAUSE
            time.sleep(min(max(time.monotonic() - start, LEAST_PAUSE), MOST_PAUSE))

    def round(self) -> tuple[Change, ...]:
        """Gives the changes that it published."""
        while True:
            try:
                changes = self._round(read_served(self._model), self._reachable())
            except SupersededError:
                self._tell("Another export came first, so learning starts again from its shield.")
                continue
            self.metrics.last_success.set_to_current_time()
            return changes

    def _round(self, served: Served, servers: list[Control]) -> tuple[Change, ...]:
        if served.generation != self._generation:
            self._generation, self._shield = served.generation, _load(served)
            self._tell(f"Following generation {served.generation}, which another export wrote.")
        if changes := self._learn(served, servers):
            return changes
        if self._is_unfinished(served, servers):
            self._publish(served, served.shield, servers)
            self._tell(f"Finished the switch to generation {self._generation}.")
        return ()

    def _learn(self, served: Served, servers: list[Control]) -> tuple[Change, ...]:
        blueprint, deployment = self._shield.blueprint, served.deployment
        assert deployment.quarantine is not None
        quarantine = self._folder(deployment.quarantine.folder, "flagged")
        chosen = evidence.worth_learning(evidence.entries_of(quarantine), blueprint)
        state = served.generation, {entry.name for entry in chosen}
        if state == self._considered:
            return ()
        images, traffic = evidence.read_inputs(quarantine.path, chosen, blueprint), []
        if deployment.sample and images:
            sample = self._folder(deployment.sample.folder, "sampled")
            recent = evidence.recent_sample(evidence.entries_of(sample))
            traffic = evidence.read_inputs(sample.path, recent, blueprint)
        self.metrics.evidence.set(len(images))
        try:
            with threadpool_limits(1):
                shield, learned = self._shield.learn_trigger(images, traffic=traffic, recent=True)
        except NothingToLearnError:
            self._considered = state
            return ()
        if all(change.act == "improved" for change in learned.changes) and self._too_soon(servers):
            return ()
        with TemporaryDirectory(prefix="cleann-defend-") as scratch:
            shield.save(Path(scratch, "shield"))
            self._publish(served, Path(scratch, "shield"), servers)
        self._shield = shield
        self._announce(learned.changes)
        return learned.changes

    def _publish(self, served: Served, shield: Path, servers: list[Control]) -> None:
        self._generation = republish(served, shield, servers=servers).generation
        self._published = time.monotonic()

    def _announce(self, changes: Sequence[Change]) -> None:
        victim = self._shield.blueprint.victim.spec
        for change in changes:
            self.metrics.count(change, victim)
            name = class_labels(victim, change.target)["class_name"]
            act = change.act.capitalize()
            self._tell(f"{act}: trigger {change.id}, for class {name}, since {change.reason}.")
        self._tell(f"Published generation {self._generation}.")

    def _too_soon(self, servers: list[Control]) -> bool:
        """Without servers to ask, a generation stays loaded until its grace is over."""
        return time.monotonic() - self._published < (
            IMPROVE_EVERY_SECONDS if servers else GRACE_SECONDS + 1
        )

    def _is_unfinished(self, served: Served, servers: list[Control]) -> bool:
        """A server lags, as after a kill or an outage, or old stages are left."""
        if any(server.lags(served.name, served.generation) for server in servers):
            return True
        present = {payload.name for payload in generations.payloads(served.repository, served.name)}
        return len(present) > 1 and not self._too_soon(servers)

    def _reachable(self) -> list[Control]:
        """One that is down must not keep a lesson from the others. It catches up later."""
        before, self.unreachable = self.unreachable, {}
        for server in self._servers:
            try:
                server.check()
            except CleannError as error:
                self.unreachable[server] = str(error)
                if server not in before:
                    self._tell(f"A server is left out until it answers: {error}")
        self.metrics.unreachable.set(len(self.unreachable))
        return [server for server in self._servers if server not in self.unreachable]

    def _folder(self, path: Path, prefix: Prefix) -> EvidenceFolder:
        return self._folders.setdefault((path, prefix), EvidenceFolder(path, prefix))


def _load(served: Served) -> Shield:
    if served.deployment.quarantine is None:
        raise InputError(
            f"{served.name} keeps no quarantine, so there is nothing to learn from. Export it "
            "again with a --config that sets quarantine.folder."
        )
    shield = Shield.load(served.shield, threads=1)
    if shield.blueprint.config.traits.denoises:
        raise InputError("The paper preset tries no repairs, so it cannot learn a trigger.")
    return shield
