"""Looks at the image itself, and knows nothing of the victim."""

from collections.abc import Sequence

from cleann_backend.analysis.imaging.morphology import upsample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import Engine
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import blanked, to_planes
from cleann_backend.stages.hearing import hearing
from cleann_backend.stages.runtime import Runtime


class DctAnalyzer:
    def __init__(
        self,
        blueprint: Blueprint,
        engine: Engine,
        threads: int | None = None,
        providers: Sequence[str] | None = None,
    ) -> None:
        self._blueprint = blueprint
        self._spec = blueprint.victim.spec
        self._observe = blueprint.image_panel.observer(engine)
        self._embed = None
        if blueprint.encoder and blueprint.witness:
            runtime = Runtime(engine, threads, providers)
            self._embed = hearing(blueprint, blueprint.encoder, blueprint.witness, runtime)
        self._suppresses = blueprint.config.traits.denoises

    def __call__(self, inputs: Arrays) -> Arrays:
        planes = to_planes(inputs["image"], self._spec)
        seen = (
            {"image": planes, "embedding": self._embed(planes)}
            if self._embed
            else {"image": planes}
        )
        evidence = self._observe(seen)
        if self._suppresses:
            suppressed = self._suppress(inputs["image"], evidence)
            return {"image_evidence": evidence, "suppressed": suppressed}
        return {"image_evidence": evidence}

    def _suppress(self, batch: Array, evidence: Array) -> Array:
        size = self._blueprint.patches.size
        hidden = upsample(self._blueprint.mask(evidence), size, *self._spec.image_shape[1:])
        return blanked(batch, hidden, self._spec)
