"""All that a fit learns, from which any one stage can be built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import TypeVar

import numpy as np

from cleann_backend.analysis.calibration import Limit
from cleann_backend.analysis.decision.policy import Policy
from cleann_backend.analysis.detectors import (
    TRIGGER_SCORES,
    Detector,
    LayerMatch,
    PatchResidual,
    Witness,
)
from cleann_backend.analysis.detectors.witness import Testimony
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.learned.baseline import Baseline
from cleann_backend.analysis.learned.lesson import GUARD, Lesson
from cleann_backend.analysis.panel import Panel
from cleann_backend.arrays import Array, Arrays, TensorSpec
from cleann_backend.stages.config import FitConfig
from cleann_backend.stages.forms import check_input
from cleann_backend.stages.second_model import SecondModel
from cleann_backend.stages.summary import FitSummary
from cleann_backend.stages.wiring import (
    CHANGED,
    INPUT,
    OUTPUT,
    REASON,
    VICTIM_OUTPUT,
    Wiring,
    wiring,
)
from cleann_backend.victim.spec import Victim
from cleann_backend.witness import WitnessEncoder
from cleann_backend.witness.hard_look import HardLook

Kind = TypeVar("Kind", bound=Detector)
BEFORE_VICTIM = ("image", "embedding")


@dataclass(frozen=True)
class Blueprint:
    victim: Victim
    config: FitConfig
    detectors: tuple[Detector, ...]
    limits: Mapping[str, Limit]
    pixels: PixelStatistics
    summary: FitSummary
    policy: Policy
    layers_width: int = 0
    encoder: WitnessEncoder | None = None
    """The witness's, which sees every input."""
    hard_look: HardLook | None = None
    baseline: Baseline | None = None
    """A shield that has none cannot learn."""
    known_triggers: tuple[Lesson, ...] = ()
    """The oldest first."""
    forgotten: Mapping[int, datetime] = field(default_factory=dict)
    """When a trigger of each class was last taken out. Older evidence is not to teach again."""
    spent: tuple[int, ...] = ()
    """Digests of the inputs whose lessons were withdrawn. They teach nothing again."""
    second_model: SecondModel | None = None
    barred: tuple[Lesson, ...] = ()
    """Those that a person took out. They sway no answer, and are not to be learned again."""
    probes: Arrays = field(default_factory=dict)
    """What `probes.record` gave at the end of the fit. A shield that has none is not checked."""

    @cached_property
    def layer_match(self) -> LayerMatch | None:
        """Has a row for each of `known_triggers` that `recognises`."""
        if not (lessons := [lesson for lesson in self.known_triggers if lesson.recognises]):
            return None
        return LayerMatch(
            np.array([lesson.target for lesson in lessons]),
            np.array([lesson.weights / np.float32(lesson.threshold) for lesson in lessons]),
            np.array([lesson.bias / lesson.threshold for lesson in lessons], np.float32),
        )

    @cached_property
    def guard_margins(self) -> Array | None:
        """For each class, the witness's objection that takes it from an input. None if no guard."""
        margins = np.full(self.victim.spec.classes, np.inf, np.float32)
        for lesson in self.known_triggers:
            margins[lesson.target] = min(margins[lesson.target], lesson.guard_margin)
        return margins if np.isfinite(margins).any() else None

    @property
    def limits_in_use(self) -> dict[str, Limit]:
        names = [*self.config.shares, *TRIGGER_SCORES, GUARD]
        return {name: self.limits[name] for name in names if name in self.limits}

    @cached_property
    def witness(self) -> Witness | None:
        return self.detector(Witness) if self.encoder else None

    @cached_property
    def image_panel(self) -> Panel:
        return Panel(detector for detector in self.detectors if detector.reads in BEFORE_VICTIM)

    @cached_property
    def feature_panel(self) -> Panel:
        own = [detector for detector in self.detectors if detector.reads not in BEFORE_VICTIM]
        return Panel([*own, self.layer_match] if self.layer_match else own)

    @cached_property
    def patches(self) -> PatchResidual:
        return self.detector(PatchResidual)

    @cached_property
    def steps(self) -> Wiring:
        return wiring(denoise=self.config.traits.denoises)

    @cached_property
    def tensors(self) -> dict[str, TensorSpec]:
        """Every tensor that `steps` names. `INPUT` and `OUTPUT` carry the victim's own names."""
        spec = self.victim.spec
        forms = {
            "suppressed": (spec.input.dtype, spec.input.shape),
            "image_evidence": ("float32", (self.image_panel.width,)),
            "features": ("float32", spec.features.shape),
            "layers": ("float32", (self.layers_width,)),
            "denoised": ("float32", spec.features.shape),
            "feature_evidence": ("float32", (self.feature_panel.width,)),
            VICTIM_OUTPUT: (spec.output.dtype, spec.output.shape),
            "cleann_label": ("int64", (1,)),
            "cleann_verdict": ("int32", (1,)),
            "cleann_score": ("float32", (1,)),
            "cleann_mask": ("uint8", self.patches.grid),
            REASON: ("object", (1,)),
            CHANGED: ("bool", (1,)),
        }
        inner = {
            name: TensorSpec(name=name, dtype=dtype, shape=shape)
            for name, (dtype, shape) in forms.items()
            if any(name in step.outputs for step in self.steps)
        }
        return {INPUT: spec.input, **inner, OUTPUT: spec.output}

    def detector(self, kind: type[Kind]) -> Kind:
        return next(detector for detector in self.detectors if isinstance(detector, kind))

    def testimony(self, image_evidence: Array) -> Testimony | None:
        if self.witness is None:
            return None
        return self.witness.testimony(self.image_panel.part(image_evidence, self.witness))

    def mask(self, image_evidence: Array) -> Array:
        distances = self.image_panel.part(image_evidence, self.patches)
        return self.patches.mask(distances, self.limits["patch"].threshold)

    def heat(self, image_evidence: Array) -> Array:
        """[n, rows, columns]: each patch's score, as a share of its threshold."""
        distances = self.patches.heat(self.image_panel.part(image_evidence, self.patches))
        return np.sqrt(distances) / np.float32(self.limits["patch"].threshold)

    def check_input(self, batch: Array) -> None:
        check_input(batch, self.victim.spec)
