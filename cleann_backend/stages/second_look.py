"""What is done with flagged inputs, at no cost to the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from cleann_backend.analysis.detectors import LayerProbe, SpectrumPeak
from cleann_backend.analysis.recovery import Readings, choose, unanimous_repair, without
from cleann_backend.analysis.repairs import Repairer
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import from_logits, from_planes, to_labels, to_logits, to_planes
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.verdict import Verdict
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, run

LEARNED_TRUST = 8.0
HUGE = 1e30


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    output: Array
    suspect: int
    image: Array | None = None
    """The repair that gave `output`, in the victim's input form."""


@dataclass
class _Inquiry:
    """One flagged input, and after it every repair tried so far."""

    planes: Array
    score: float
    images: list[Array]
    outputs: list[Array]
    evidence: list[Array]
    trust: dict[int, float] = field(default_factory=dict)


class SecondLook:
    """Runs repairs through the victim and the feature check: a quick batch, then the rest."""

    def __init__(self, blueprint: Blueprint, call: Call) -> None:
        self._blueprint, self._call = blueprint, call
        self._spec = blueprint.victim.spec
        self._judge = Judge(blueprint)
        self._probe = blueprint.detector(LayerProbe)
        spectrum = blueprint.detector(SpectrumPeak)
        self._repairer = Repairer(blueprint.pixels, spectrum, blueprint.patches.size)

    def __call__(self, flagged: Arrays, hurried: bool) -> list[Outcome]:
        blueprint = self._blueprint
        planes = blueprint.pixels.clip(to_planes(flagged[INPUT], self._spec))
        heat = blueprint.heat(flagged["image_evidence"])
        firsts = (flagged[wire] for wire in (INPUT, VICTIM_OUTPUT, "feature_evidence"))
        inquiries = [
            _Inquiry(picture, score, [image], [output], [evidence])
            for picture, score, image, output, evidence in zip(
                planes, flagged["score"], *firsts, strict=True
            )
        ]
        if hurried:
            return [self._outcome(inquiry, None) for inquiry in inquiries]
        self._try(inquiries, list(map(self._quick_repairs, inquiries, heat)))
        settled = [unanimous_repair(self._read(each), each.score) for each in inquiries]
        open_ = [inquiry for inquiry, row in zip(inquiries, settled, strict=True) if row is None]
        if open_:
            self._try(open_, [self._repairer.thorough(inquiry.planes) for inquiry in open_])
        return list(map(self._outcome, inquiries, settled))

    def _quick_repairs(self, inquiry: _Inquiry, heat: Array) -> list[Array]:
        repairs, trigger = self._repairer.quick(inquiry.planes, heat), self._blueprint.trigger
        if trigger and inquiry.outputs[0].argmax() == trigger.target:
            repairs.append(trigger.undo(inquiry.planes, self._blueprint.pixels))
            inquiry.trust[len(repairs)] = LEARNED_TRUST
        return repairs

    def _try(self, inquiries: Sequence[_Inquiry], repairs: Sequence[list[Array]]) -> None:
        planes = np.array([repair for some in repairs for repair in some])
        batch = from_planes(self._blueprint.pixels.clip(planes), self._spec)
        wires = run(self._blueprint.steps[1:-1], self._call, {INPUT: batch})
        owners = (inquiry for inquiry, some in zip(inquiries, repairs, strict=True) for _ in some)
        for row, inquiry in enumerate(owners):
            inquiry.images.append(batch[row])
            inquiry.outputs.append(wires[VICTIM_OUTPUT][row])
            inquiry.evidence.append(wires["feature_evidence"][row])

    def _read(self, inquiry: _Inquiry) -> Readings:
        panel, evidence = self._blueprint.feature_panel, np.array(inquiry.evidence)
        logits = to_logits(np.array(inquiry.outputs), self._spec)
        suspicion = self._judge.feature_check(evidence, logits)
        probed = panel.part(evidence, self._probe)
        tables = np.array([logits, self._probe.votes(probed), self._probe.forecast(probed)])
        # A row that overflowed has already failed the check; it must not spoil the others' sums.
        logits, votes, forecast = np.fmin(np.fmax(tables, -HUGE), HUGE)
        trust = np.array([inquiry.trust.get(row, 1.0) for row in range(len(logits))])
        return Readings(logits, suspicion, votes, forecast, trust)

    def _outcome(self, inquiry: _Inquiry, row: int | None) -> Outcome:
        suspect = int(to_labels(inquiry.outputs[0][None], self._spec)[0])
        if row is None:
            row, guess = choose(self._read(inquiry), inquiry.score)
            if row is None:
                output = from_logits(without(guess, suspect), self._spec)
                return Outcome(Verdict.BLOCKED, output, suspect)
        return Outcome(Verdict.REPAIRED, inquiry.outputs[row], suspect, inquiry.images[row])


class PaperLook:
    """The paper repairs every input on its way through, so only the verdict is left to give."""

    def __init__(self, blueprint: Blueprint, call: Call) -> None:
        self._spec, self._call = blueprint.victim.spec, call
        _, self._front, _, self._back, _ = blueprint.steps

    def __call__(self, flagged: Arrays, hurried: bool) -> list[Outcome]:
        if hurried:
            outputs = flagged[VICTIM_OUTPUT]
            labels = to_labels(outputs, self._spec).tolist()
            return list(map(partial(Outcome, Verdict.BLOCKED), outputs, labels))
        features = self._call(self._front, {"image": flagged[INPUT]})
        suspects = to_labels(self._call(self._back, features)[VICTIM_OUTPUT], self._spec)
        outputs = flagged[VICTIM_OUTPUT]
        return list(map(self._outcome, outputs, suspects.tolist(), flagged["suspicion"]))

    def _outcome(self, output: Array, suspect: int, suspicion: float) -> Outcome:
        if suspicion <= 1:
            return Outcome(Verdict.REPAIRED, output, suspect)
        guess = without(to_logits(output[None], self._spec)[0], suspect)
        return Outcome(Verdict.BLOCKED, from_logits(guess, self._spec), suspect)
