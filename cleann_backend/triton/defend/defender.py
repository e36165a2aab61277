"""One round after another: read the quarantine, learn from it, and publish what was learned.

The repository and the quarantine say all that the next round needs, so it may be killed at any
point.
"""

import time
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Protocol

from threadpoolctl import threadpool_limits

from cleann_backend.engines import make_engine
from cleann_backend.errors import CleannError, InputError
from cleann_backend.shield import Shield, load_blueprint
from cleann_backend.shield.learning import Change, NothingToLearnError, Return
from cleann_backend.shield.learning.teacher import baseline_of
from cleann_backend.stages import Blueprint, Runtime
from cleann_backend.triton.client import Control
from cleann_backend.triton.contract import generations
from cleann_backend.triton.contract.labels import class_labels
from cleann_backend.triton.defend import evidence
from cleann_backend.triton.defend.metrics import Metrics
from cleann_backend.triton.defend.untold import Untold
from cleann_backend.triton.evidence.folder import Entry, EvidenceFolder, Prefix
from cleann_backend.triton.repository import (
    GRACE_SECONDS,
    History,
    Served,
    SupersededError,
    generations_in_use,
    read_served,
    republish,
)

LEAST_PAUSE, MOST_PAUSE = 2.0, 20.0
"""Between rounds it rests as long as it worked, so that it takes half a core at most."""
IMPROVE_EVERY_SECONDS = 45
"""Each export loads a second set of stages. A new lesson or a withdrawal never waits for this."""
MOST_GENERATIONS = 3
"""On a server that polls, each stays loaded for `GRACE_SECONDS` after it is replaced."""


class Proposal(Protocol):
    """Where a shield goes that a person is to approve."""

    path: Path

    def resume(self, served: Served) -> tuple[Blueprint, Sequence[Change]] | None:
        """What an earlier run proposed in the place of this generation."""

    def write(
        self, served: Served, new: Blueprint, changes: Sequence[Change], kept: Sequence[Entry]
    ) -> None: ...


class Defender:
    """For the shield that `model`, a folder in a repository, serves. `tell` gets the log.

    Given a `proposal`, it writes there what it would publish, and only reads the repository.
    """

    _generation: str
    _rolled_back: dict[str, datetime]

    def __init__(
        self,
        model: str | Path,
        servers: Sequence[Control] = (),
        tell: Callable[[str], object] = str,
        proposal: Proposal | None = None,
    ) -> None:
        self._model, self._servers, self._tell, self._proposal = model, servers, tell, proposal
        served = read_served(model)
        self._follow(served, History.of(model))
        self._untold = Untold(served)
        self._returns: dict[str, Return] = {}
        """The triggers that a person took out, and that recent inputs carry."""
        self._folders: dict[tuple[Path, Prefix], EvidenceFolder] = {}
        self._published = -float("inf")
        self.unreachable: dict[Control, str] = {}
        """The servers that did not answer in the last round, and why."""
        self.metrics = Metrics(served.name)

    @property
    def has_proposed(self) -> bool:
        return self._proposed > 0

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

    def once(self) -> tuple[Change, ...]:
        """One round, and as many more as it takes for a server to have room for its result."""
        changes = self.round()
        while self._held_back:
            time.sleep(MOST_PAUSE)
            changes += self.round()
        return changes

    def round(self) -> tuple[Change, ...]:
        """Gives the changes that it published, or proposed."""
        while True:
            try:
                changes = self._round(read_served(self._model), self._reachable())
            except SupersededError:
                self._tell("Another export came first, so learning starts again from its shield.")
                continue
            self.metrics.waiting.set(len(self._waiting))
            self.metrics.proposed.set(self._proposed)
            self.metrics.last_success.set_to_current_time()
            return changes

    def _round(self, served: Served, servers: list[Control]) -> tuple[Change, ...]:
        history = History.of(self._model)
        if (served.generation, history.rolled_back) != (self._generation, self._rolled_back):
            self._follow(served, history)
            self._tell(f"Following generation {served.generation}, which is served now.")
        if self._proposal:
            self._learn(served)
            return self._propose(served, self._proposal)
        if self._is_unfinished(served, servers):
            self._generation = republish(served, served.shield, servers=servers).generation
            self._tell(f"Finished the switch to generation {self._generation}.")
            if (served := read_served(self._model)).generation != self._generation:
                raise SupersededError
        told = () if self._waiting else self._announce()
        self._learn(served)
        return told + self._publish(served, servers)

    def _follow(self, served: Served, history: History) -> None:
        _check_can_learn(served, blueprint := load_blueprint(served.shield))
        resumed = self._proposal.resume(served) if self._proposal else None
        blueprint, changes = resumed or (blueprint, ())
        runtime = Runtime(make_engine("cpu", threads=1), threads=1)
        self._shield = Shield(history.with_bars(blueprint), runtime)
        self._generation, self._rolled_back = served.generation, history.rolled_back
        self._waiting: list[Change] = list(changes)
        """What `_shield` has learned that is not yet served."""
        self._proposed, self._held_back = len(changes), False
        self._considered: object = None

    def _learn(self, served: Served) -> None:
        blueprint, deployment = self._shield.blueprint, served.deployment
        assert deployment.quarantine is not None
        quarantine = self._folder(deployment.quarantine.folder, "flagged")
        chosen = evidence.worth_learning(evidence.entries_of(quarantine), blueprint)
        recent = list(filter(evidence.is_recent, chosen))
        state = served.generation, {entry.name for entry in chosen}, len(recent)
        if state == self._considered:
            return
        self.metrics.evidence.set(len(chosen))
        known = len(self._waiting)
        if len(recent) < len(chosen):  # Old inputs may teach, but do not show an attack going on.
            self._teach(served, quarantine, chosen, recent=False)
        taught, returns = self._shield.blueprint, tuple[Return, ...]()
        if len(recent) == len(chosen) or taught.guard_margins is not None or taught.barred:
            returns = self._teach(served, quarantine, recent, recent=True)
        self._warn_of(returns)
        if len(self._waiting) == known:
            self._considered = state

    def _teach(
        self, served: Served, quarantine: EvidenceFolder, entries: list[Entry], recent: bool
    ) -> tuple[Return, ...]:
        blueprint, sampling = self._shield.blueprint, served.deployment.sample
        images, traffic = evidence.read_inputs(quarantine.path, entries, blueprint), []
        if sampling and images:
            sample = self._folder(sampling.folder, "sampled")
            newest = evidence.recent_sample(evidence.entries_of(sample))
            traffic = evidence.read_inputs(sample.path, newest, blueprint)
        try:
            with threadpool_limits(1):
                taught, found = self._shield.learn_trigger(images, traffic=traffic, recent=recent)
        except NothingToLearnError as nothing:
            return nothing.returns
        self._shield = taught
        self._waiting += found.changes
        return found.returns

    def _warn_of(self, returns: Sequence[Return]) -> None:
        victim = self._shield.blueprint.victim.spec
        for each in returns:
            if each.id not in self._returns:
                name = class_labels(victim, each.target)["class_name"]
                self._tell(
                    f"Seen again: trigger {each.id}, for class {name}, in {each.inputs} inputs. "
                    "A person took it out, so it stays out until `cleann forget-trigger --undo`."
                )
        self._returns = {each.id: each for each in returns}
        self.metrics.show(returns, victim)

    def _propose(self, served: Served, proposal: Proposal) -> tuple[Change, ...]:
        if not (changes := tuple(self._waiting[self._proposed :])):
            return ()
        assert served.deployment.quarantine is not None
        kept = evidence.entries_of(self._folder(served.deployment.quarantine.folder, "flagged"))
        proposal.write(served, self._shield.blueprint, self._waiting, kept)
        self._proposed = len(self._waiting)
        for change in changes:
            self._tell(self._in_words(change))
        self._tell(f"Proposed in {proposal.path}, and not served. To approve it, export it.")
        return changes

    def _publish(self, served: Served, servers: list[Control]) -> tuple[Change, ...]:
        """Whatever has to wait goes out with the next generation, all together."""
        urgent = any(change.act != "improved" for change in self._waiting)
        if not self._waiting or (not urgent and self._too_soon(servers)):
            return ()
        if len(generations_in_use(served, servers)) >= MOST_GENERATIONS:
            if not self._held_back:
                self._tell(
                    f"A new shield waits up to {GRACE_SECONDS} seconds, since a server holds "
                    f"{MOST_GENERATIONS} generations. With --server it need not."
                )
            self._held_back = True
            return ()
        self._untold.write(self._waiting, self._shield.blueprint)
        done = republish(
            served,
            self._shield.blueprint,
            servers=servers,
            changes=list(map(self._in_words, self._waiting)),
            reason="It learned from the quarantine.",
        )
        self._generation, self._rolled_back = done.generation, {}
        self._waiting, self._held_back, self._published = [], False, time.monotonic()
        return self._announce()

    def _announce(self) -> tuple[Change, ...]:
        """Tells of what has gone live, whether this run published it or one that was killed."""
        blueprint = self._shield.blueprint
        changes, victim = self._untold.live_in(blueprint), blueprint.victim.spec
        for change in changes:
            self.metrics.count(change, victim)
            self._tell(self._in_words(change))
        if changes:
            self._tell(f"Published generation {self._generation}.")
        self._untold.clear()
        return changes

    def _in_words(self, change: Change) -> str:
        name = class_labels(self._shield.blueprint.victim.spec, change.target)["class_name"]
        act = change.act.capitalize()
        return f"{act}: trigger {change.id}, for class {name}, since {change.reason}."

    def _too_soon(self, servers: list[Control]) -> bool:
        """Without servers to ask, a generation stays loaded until its grace is over."""
        return time.monotonic() - self._published < (
            IMPROVE_EVERY_SECONDS if servers else GRACE_SECONDS + 1
        )

    def _is_unfinished(self, served: Served, servers: list[Control]) -> bool:
        """A server lags, as after a kill or an outage, or stages are left that none needs."""
        if any(server.lags(served.name, served.generation) for server in servers):
            return True
        present = {payload.name for payload in generations.payloads(served.repository, served.name)}
        older = present - {served.generation}
        return bool(older and older - generations_in_use(served, servers))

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


def _check_can_learn(served: Served, blueprint: Blueprint) -> None:
    if served.deployment.quarantine is None:
        raise InputError(
            f"{served.name} keeps no quarantine, so there is nothing to learn from. Export it "
            "again with a --config that sets quarantine.folder."
        )
    baseline_of(blueprint)
