"""Runs the victim's front or back."""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from cleann_backend import victim
from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import CleannError, InputError
from cleann_backend.stages.chunks import chunk_bytes, in_chunks
from cleann_backend.stages.forms import resized
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.wiring import Step
from cleann_backend.victim.spec import Victim


class VictimHalf:
    def __init__(self, model: bytes, step: Step, runtime: Runtime, rows_apart: bool | None) -> None:
        victim.check_half(model)
        self._session = victim.Session(model, runtime.threads, runtime.providers, rows_apart)
        (self._input,) = step.inputs
        self._outputs = step.outputs

    def __call__(self, inputs: Arrays) -> Arrays:
        # The back half may go on to the victim's other outputs, which no stage reads.
        return dict(zip(self._outputs, self._run(inputs[self._input]), strict=False))

    def _run(self, batch: Array) -> list[Array]:
        return self._session(batch)


class VictimFront(VictimHalf):
    """At another size than the fitted one, all but the victim's answer is read from a copy."""

    def __init__(self, whole: Victim, step: Step, runtime: Runtime) -> None:
        super().__init__(whole.front, step, runtime, whole.spec.rows_apart)
        self._victim, self._runtime = whole, runtime

    def in_chunks(self) -> Callable[[Arrays], Arrays]:
        """If its rows may mix, a request stays whole, since the answers would change."""

        @cache
        def unit() -> int | None:
            return None if victim.rows_may_mix(self._victim) else self._session.fixed_batch or 1

        return in_chunks(self, chunk_bytes(self._runtime), unit)

    def _run(self, batch: Array) -> list[Array]:
        spec = self._victim.spec
        if not spec.free_axes or batch.shape[1:] == spec.input.shape:
            return self._session(batch)
        features, *layers = self._session(resized(batch, spec, spec.input.shape))
        refusal = f"The victim cannot take images of {list(batch.shape[1:])}"
        # Its rows were proven apart at the fitted size only.
        parts = [batch] if spec.rows_apart is False else np.split(batch, len(batch))
        session = self._at_any_size
        try:
            own = np.concatenate([session(part)[0] for part in parts])
        except CleannError as error:
            raise InputError(f"{refusal}: {error}") from error
        if own.shape != features[:, spec.tapped :].shape:
            raise InputError(f"{refusal}: its output has another shape for them.")
        features[:, spec.tapped :] = own
        return [features, *layers]

    @cached_property
    def _at_any_size(self) -> "victim.Session":
        """A second copy of the weights, which traffic of one size never needs."""
        from cleann_backend.victim.cutting.sizes import at_any_size

        model = at_any_size(self._victim.front, self._victim.spec)
        return victim.Session(model, self._runtime.threads, self._runtime.providers)
