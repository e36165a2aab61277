"""What one Python model does with a request: let it in, compute it, let its answer out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cleann_backend.arrays import Arrays
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint, Verdict
from cleann_backend.stages.wiring import INPUT, Call, Step, run
from cleann_backend.triton.contract.stored import ENCODED_INPUT, REJECTION

REJECTED: dict[str, frozenset[Verdict]] = {
    "never": frozenset(),
    "blocked": frozenset({Verdict.BLOCKED}),
    "flagged": frozenset({Verdict.BLOCKED, Verdict.REPAIRED}),
}


@dataclass(frozen=True)
class Service:
    blueprint: Blueprint
    steps: Sequence[Step]
    call: Call
    rejected: frozenset[Verdict]
    outages: tuple[type[Exception], ...]
    """Errors that are no request's fault. To try each alone would be to wait again and again."""

    def admit(self, given: Arrays) -> Arrays:
        """One request's wires, if they are fit to share a batch with others."""
        if ENCODED_INPUT in given:
            return self._decode(given[ENCODED_INPUT].ravel().tolist())
        # A stage that gets more than the image runs after one that has checked it.
        if len(given) == 1 and INPUT in given:
            self.blueprint.check_input(given[INPUT])
        return given

    def compute(self, given: Arrays) -> Arrays:
        return run(self.steps, self.call, given)

    def release(self, wires: Arrays, rows: slice) -> None:
        """Raise if the deployment answers these rows with an error."""
        if not self.rejected:
            return
        for index, verdict in enumerate(wires["cleann_verdict"][rows].ravel().tolist()):
            if verdict in self.rejected:
                raise InputError(f"Input {index} was {REJECTION}: {Verdict(verdict).name}.")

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
