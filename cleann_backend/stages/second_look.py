"""What is done with flagged inputs, at no cost to the others."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cleann_backend.analysis.decision.readings import UNDONE, Readings
from cleann_backend.analysis.decision.repairs import Repairer, Repairs
from cleann_backend.analysis.detectors import LayerProbe, SpectrumPeak
from cleann_backend.analysis.detectors.witness import Testimony
from cleann_backend.analysis.learned.lesson import Lesson
from cleann_backend.analysis.learned.precedent import is_known_attack
from cleann_backend.analysis.learned.trigger import aims_at
from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import (
    blocked_output,
    repaired_output,
    to_labels,
    to_logits,
    to_planes,
    to_repairs,
)
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.verdict import Verdict
from cleann_backend.stages.wiring import INPUT, VICTIM_OUTPUT, Call, run

HUGE = 1e18


@dataclass(frozen=True)
class Outcome:
    verdict: Verdict
    output: Array
    suspect: int
    image: Array | None = None
    """The repair that gave `output`, in the victim's input form."""
    contradicted: bool = True
    """Whether anything named another class, believed or not."""


@dataclass
class _Inquiry:
    """One flagged input, and after it every repair tried so far."""

    planes: Array
    heat: Array
    scores: dict[str, float]
    testimony: Testimony | None
    suspect: int
    images: list[Array]
    outputs: list[Array]
    evidence: list[Array]
    repairs: tuple[str, ...] = ()


class SecondLook:
    """Runs repairs through the victim and the feature check, in rounds, until the case is plain."""

    def __init__(self, blueprint: Blueprint, call: Call) -> None:
        self._blueprint, self._call = blueprint, call
        self._spec = blueprint.victim.spec
        self._judge = Judge(blueprint)
        self._probe = blueprint.detector(LayerProbe)
        spectrum = blueprint.detector(SpectrumPeak)
        self._repairer = Repairer(blueprint.pixels, spectrum, blueprint.patches.size)
        self._rounds: Sequence[Callable[[_Inquiry], Repairs]] = (
            self._first_repairs,
            lambda each: self._repairer.quick(each.planes, each.heat),
            lambda each: self._repairer.thorough(each.planes),
        )

    def __call__(self, flagged: Arrays, hurried: bool) -> list[Outcome]:
        inquiries = open_ = self._open(flagged)
        for repair in () if hurried else self._rounds:
            self._try(open_, list(map(repair, open_)))
            if not (open_ := [each for each in open_ if not self._is_plain(each)]):
                break
        return [self._outcome(inquiry, hurried) for inquiry in inquiries]

    def readings(self, flagged: Arrays) -> list[Readings]:
        """What is known of each input once every repair has been tried."""
        inquiries = self._open(flagged)
        for repair in self._rounds:
            self._try(inquiries, list(map(repair, inquiries)))
        return list(map(self._readings, inquiries))

    def _open(self, flagged: Arrays) -> list[_Inquiry]:
        blueprint, evidence = self._blueprint, flagged["image_evidence"]
        planes = blueprint.pixels.clip(to_planes(flagged[INPUT], self._spec))
        heat, testimony = blueprint.heat(evidence), blueprint.testimony(_finite(evidence))
        scores = self._judge.scaled(flagged, to_logits(flagged[VICTIM_OUTPUT], self._spec))
        return [
            _Inquiry(
                planes[row],
                heat[row],
                {name: float(values[row]) for name, values in scores.items()},
                testimony and Testimony(*(table[row] for table in testimony)),
                suspect,
                images=[flagged[INPUT][row]],
                outputs=[flagged[VICTIM_OUTPUT][row]],
                evidence=[flagged["feature_evidence"][row]],
            )
            for row, suspect in enumerate(to_labels(flagged[VICTIM_OUTPUT], self._spec).tolist())
        ]

    def _first_repairs(self, inquiry: _Inquiry) -> Repairs:
        blueprint, planes, heat = self._blueprint, inquiry.planes, inquiry.heat
        undone = {
            f"{UNDONE}{number}": lesson.pattern.undo(planes, blueprint.pixels)
            for number, lesson in enumerate(blueprint.known_triggers)
            if aims_at(lesson.target, inquiry.suspect) and lesson.undoable
        }
        return undone | self._repairer.first(planes, heat) | self._repairer.tight(planes, heat)

    def _try(self, inquiries: Sequence[_Inquiry], repairs: Sequence[Repairs]) -> None:
        planes = np.array([repair for some in repairs for repair in some.values()])
        shape = inquiries[0].images[0].shape
        batch = to_repairs(self._blueprint.pixels.clip(planes), self._spec, shape)
        tensors = run(self._blueprint.steps.for_repairs, self._call, {INPUT: batch})
        made = (
            (each, name) for each, some in zip(inquiries, repairs, strict=True) for name in some
        )
        for row, (inquiry, name) in enumerate(made):
            inquiry.repairs += (name,)
            inquiry.images.append(batch[row])
            inquiry.outputs.append(tensors[VICTIM_OUTPUT][row])
            inquiry.evidence.append(tensors["feature_evidence"][row])

    def _readings(self, inquiry: _Inquiry) -> Readings:
        panel, evidence = self._blueprint.feature_panel, np.array(inquiry.evidence)
        logits = to_logits(np.array(inquiry.outputs), self._spec)
        suspicion = self._judge.feature_check(evidence, logits)
        probed = panel.part(evidence, self._probe)
        # A row that overflowed has already failed the check; it must not spoil the others' sums.
        tables = _finite(
            np.array([logits, self._probe.votes(probed), self._probe.forecast(probed)])
        )
        logits, votes, forecast = tables
        witness, summary = self._blueprint.witness, self._blueprint.summary.witness
        return Readings(
            logits,
            suspicion,
            votes,
            forecast,
            self._probe.familiarity,
            inquiry.scores,
            (witness or self._probe).familiarity,
            inquiry.testimony,
            witness.logit_scale if witness else 1.0,
            summary.agreement if summary else 0.0,
            inquiry.repairs,
        )

    def _is_plain(self, inquiry: _Inquiry) -> bool:
        return self._blueprint.policy.rule(self._readings(inquiry)).is_plain

    def _outcome(self, inquiry: _Inquiry, hurried: bool) -> Outcome:
        readings, suspect, own = self._readings(inquiry), inquiry.suspect, inquiry.outputs[0]
        ruling, known = self._blueprint.policy.rule(readings), self._blueprint.known_triggers
        computed = np.isfinite(list(inquiry.scores.values())).all()
        hijacked = ruling.is_hijack or is_known_attack(readings, known, self._recognising(inquiry))
        if computed and not hijacked:
            verdict = Verdict.BLOCKED if hurried else Verdict.REPAIRED
            return Outcome(verdict, own, suspect, contradicted=readings.is_contradicted)
        row = readings.best_repair(ruling.rival) if computed else None
        if row is None:
            output = blocked_output(own, ruling.guess, suspect, self._spec)
            return Outcome(Verdict.BLOCKED, output, suspect)
        output = repaired_output(own, inquiry.outputs[row], suspect, self._spec)
        return Outcome(Verdict.REPAIRED, output, suspect, inquiry.images[row])

    def _recognising(self, inquiry: _Inquiry) -> list[Lesson]:
        blueprint = self._blueprint
        if not (match := blueprint.layer_match):
            return []
        [scores] = blueprint.feature_panel.part(inquiry.evidence[0][None], match)
        able = (each for each in blueprint.known_triggers if each.recognises)
        return [each for each, score in zip(able, scores, strict=True) if score > 1]


def _finite(values: Array) -> Array:
    return np.fmin(np.fmax(values, -HUGE), HUGE)


class PaperLook:
    """The paper repairs every input on its way through, so only the verdict is left to give."""

    def __init__(self, blueprint: Blueprint, call: Call) -> None:
        self._spec, self._call = blueprint.victim.spec, call
        self._front, self._back = blueprint.steps.victim_front, blueprint.steps.victim_back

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
        guess = to_logits(output[None], self._spec)[0]
        return Outcome(Verdict.BLOCKED, blocked_output(output, guess, suspect, self._spec), suspect)
