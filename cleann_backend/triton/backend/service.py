"""What one Python model does with a request: let it in, compute it, let its answer out."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint
from cleann_backend.stages.aggregator import SCORE
from cleann_backend.stages.forms import check_input
from cleann_backend.stages.wiring import INPUT, REASON, VICTIM_OUTPUT, Call, Step, run
from cleann_backend.triton.backend.decider import Decider
from cleann_backend.triton.backend.door import Door
from cleann_backend.triton.backend.inbox import Inbox
from cleann_backend.triton.backend.lane import Lane
from cleann_backend.triton.contract.stored import ENCODED_INPUT, TICKET

_JUDGED = {"cleann_verdict", "cleann_score", "cleann_mask", REASON}


@dataclass(frozen=True)
class Service:
    blueprint: Blueprint
    steps: Sequence[Step]
    """Those that run here, but for the aggregator's."""
    call: Call
    outages: tuple[type[Exception], ...]
    """Errors that are no request's fault. To try each alone would be to wait again and again."""
    lane: Lane
    decider: Decider | None
    door: Door | None
    inbox: Inbox[tuple[Any, Arrays]] | None
    watching: bool = False
    requests_apart: bool = False
    """The victim may mix the rows of a batch, so each request is computed alone."""

    def admit(self, given: Arrays) -> Arrays:
        """One request's wires, if they are fit to share a batch with others."""
        if ENCODED_INPUT in given:
            return self._decode(given[ENCODED_INPUT].ravel().tolist())
        # An image that comes with the victim's answer has been checked on its way there.
        if INPUT in given and VICTIM_OUTPUT not in given:
            # The old model answered NaN too, and a shield that only watches must not refuse it.
            check_input(given[INPUT], self.blueprint.victim.spec, finite=not self.watching)
        return given

    def at_the_door(self, given: Arrays) -> Arrays | None:
        """A ticket, if this is a request on its way into the ensemble."""
        if self.door and len(given) == 1:
            return {TICKET: self.door.enter(len(given[INPUT]), given[INPUT].nbytes)}
        if self.door and TICKET in given:
            self.door.leave(given[TICKET])
        return None

    def compute(self, given: Arrays) -> tuple[Arrays, Array | None]:
        """The outputs; or, if rows need a second look, what `conclude` takes and which they are."""
        wires = run(self.steps, self.call, given)
        if not self.decider:
            return wires, None
        judged = self.decider.aggregator.judged(wires)
        slow = judged[SCORE] > 1
        return (judged, slow) if slow.any() else (self.conclude(judged, hurried=False), None)

    def ahead_of_verdicts(self, wires: Arrays, asked: Collection[str]) -> Arrays | None:
        """The `asked` wires, if no second look could change them."""
        if self.decider and self.decider.watching and _JUDGED.isdisjoint(asked):
            return self.decider.victims_own(wires)
        return None

    def conclude(self, wires: Arrays, hurried: bool) -> Arrays:
        return self.decider(wires, hurried) if self.decider else wires

    def release(self, wires: Arrays) -> None:
        """Raise if the deployment answers these outputs with an error."""
        if self.decider:
            self.decider.release(wires["cleann_verdict"])

    def _decode(self, files: list[bytes]) -> Arrays:
        from cleann_backend.images import decode_image, to_input  # No other model needs Pillow.

        preprocess, victim = self.blueprint.config.preprocess, self.blueprint.victim.spec
        inputs = []
        for index, content in enumerate(files):
            try:
                pixels = decode_image(content)
                inputs.append(to_input([pixels], preprocess, victim.input, victim.layout))
            except InputError as error:
                raise InputError(f"Image {index}: {error}") from error
        return {INPUT: np.concatenate(inputs)}
