"""Looks at the image itself, and knows nothing of the victim."""

from cleann_backend.analysis.imaging.morphology import upsample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import at_one_size, blanked, to_planes
from cleann_backend.stages.hearing import hearing
from cleann_backend.stages.runtime import Runtime


class DctAnalyzer:
    def __init__(self, blueprint: Blueprint, runtime: Runtime) -> None:
        self._blueprint, self._spec, engine = blueprint, blueprint.victim.spec, runtime.engine
        observe = blueprint.image_panel.observer(engine)
        # This much is still one graph where the witness cannot join it.
        self._observe = engine.fused(lambda seen: {"image_evidence": observe(seen)})
        self._embed = None
        if blueprint.encoder and blueprint.witness:
            self._embed = hearing(blueprint, blueprint.encoder, blueprint.witness, runtime)
        self._analyse = engine.fused(self.formula)
        self._suppresses = blueprint.config.traits.denoises

    def __call__(self, inputs: Arrays) -> Arrays:
        found = self._analyse({"image": at_one_size(inputs["image"], self._spec)})
        if self._suppresses:
            return {**found, "suppressed": self._suppress(inputs["image"], found["image_evidence"])}
        return found

    def formula(self, inputs: Arrays) -> Arrays:
        """From images of the fitted size to their evidence."""
        planes = to_planes(inputs["image"], self._spec)
        heard = {"embedding": self._embed(planes)} if self._embed else {}
        return self._observe({"image": planes, **heard})

    def _suppress(self, batch: Array, evidence: Array) -> Array:
        size = self._blueprint.patches.size
        hidden = upsample(self._blueprint.mask(evidence), size, *self._spec.image_shape[1:])
        return blanked(batch, hidden, self._spec)
