"""Which stage reads what. The library, the Triton configs and the docs' diagram all follow this."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple, TypeAlias

from cleann_backend.arrays import Array, Arrays

INPUT = "image"
OUTPUT = "output"
"""The two tensors that clients know by the victim's own names."""

VICTIM_OUTPUT = "victim_output"
"""The back half's answer, before any repair: its argmax is the suspect class."""

RESULTS = (OUTPUT, "cleann_label", "cleann_verdict", "cleann_score", "cleann_mask")
REASON = "cleann_reason"
"""A key of `analysis.reasons.REASONS` as bytes, and empty for a clean input."""
CHANGED = "cleann_changed"
"""Whether the label is not the victim's own. The verdict does not say: see `Verdict.REPAIRED`."""


@dataclass(frozen=True)
class Step:
    stage: str
    inputs: Mapping[str, str]
    """From the stage's name for each input to the tensor that feeds it."""
    outputs: tuple[str, ...]
    """A stage knows these by the tensors' own names."""


Call: TypeAlias = Callable[[Step, Arrays], Arrays]
"""Runs one step on its inputs, in this process or in another Triton model."""


class Wiring(NamedTuple):
    """The five steps, in an order in which they can run."""

    dct_analyzer: Step
    victim_front: Step
    feature_analyzer: Step
    victim_back: Step
    aggregator: Step

    @property
    def for_repairs(self) -> tuple[Step, ...]:
        """A repair needs the victim's answer and the feature check, and no more."""
        return self.victim_front, self.feature_analyzer, self.victim_back

    @property
    def before_aggregator(self) -> tuple[Step, ...]:
        return self.dct_analyzer, *self.for_repairs


def wiring(denoise: bool) -> Wiring:
    """With `denoise`, as in the paper, the victim gets what each analyzer passes on.

    Without it the analyzers only watch, so the victim need not wait for them.
    """
    if denoise:
        image, features, taps = "suppressed", "denoised", ["features"]
        passed_image, passed_features = [image], [features]
    else:
        image, features, taps = INPUT, "features", ["features", "layers"]
        passed_image, passed_features = [], []
    evidence = (INPUT, "image_evidence", "feature_evidence", VICTIM_OUTPUT)
    return Wiring(
        Step("dct_analyzer", {"image": INPUT}, ("image_evidence", *passed_image)),
        Step("victim_front", {"image": image}, tuple(taps)),
        Step("feature_analyzer", {t: t for t in taps}, ("feature_evidence", *passed_features)),
        Step("victim_back", {"features": features}, (VICTIM_OUTPUT,)),
        Step("aggregator", {tensor: tensor for tensor in evidence}, (*RESULTS, REASON, CHANGED)),
    )


def run(steps: Iterable[Step], call: Call, given: Arrays) -> dict[str, Array]:
    """Every tensor, after running `steps` on the tensors `given`."""
    tensors = dict(given)
    for step in steps:
        tensors.update(call(step, {port: tensors[tensor] for port, tensor in step.inputs.items()}))
    return tensors


def run_side_by_side(steps: Sequence[Step], call: Call, given: Arrays, pool: Executor) -> Arrays:
    """As `run`, with the first step in `pool` until another one needs its outputs."""
    first, *rest = steps
    apart = list(takewhile(lambda step: set(first.outputs).isdisjoint(step.inputs.values()), rest))
    pending = pool.submit(run, [first], call, given)
    tensors = run(apart, call, given) | pending.result()
    return run(rest[len(apart) :], call, tensors)
