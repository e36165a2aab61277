"""Weighs the evidence against the victim's answer, and gives every output of the shield."""

import numpy as np

from cleann_backend.analysis.calibration import CERTAIN
from cleann_backend.analysis.reasons import MISFIT
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines import make_engine
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import repairs_may_share_a_batch, to_labels, to_logits, to_planes
from cleann_backend.stages.hard_look import HardLooker
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.misfit import Misfit
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.second_look import Outcome, PaperLook, SecondLook
from cleann_backend.stages.verdict import Verdict
from cleann_backend.stages.wiring import CHANGED, INPUT, OUTPUT, REASON, VICTIM_OUTPUT, Call

SCORE = "score"
"""A row whose score passes 1 gets a second look."""
EXCUSED = "excused"
"""A flagged row whose answer stands, since it is the fit that is wrong."""
FLAGGED_AT_ONCE = 8
"""Bounds the batch of repairs, and so the memory that a flood of triggers can take."""
_NO_REASON = np.array([[b""]], object)


class Aggregator:
    def __init__(self, blueprint: Blueprint, call: Call, runtime: Runtime | None = None) -> None:
        self._blueprint, self._grid = blueprint, blueprint.patches.grid
        runtime = runtime or Runtime(make_engine("cpu"))
        self._judge = Judge(blueprint, runtime.engine)
        self._look = (PaperLook if blueprint.config.traits.denoises else SecondLook)(
            blueprint, call
        )
        self._misfit = Misfit(blueprint.pixels)
        self._hard_look = None
        if blueprint.hard_look:
            self._hard_look = HardLooker(blueprint, blueprint.hard_look, runtime)

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.decide(inputs)[0]

    @property
    def misfit(self) -> bool:
        """Whether traffic as a whole lies outside the range that the shield was fitted on."""
        return self._misfit.holds

    def judged(self, inputs: Arrays) -> Arrays:
        """With the `SCORE` and the feature check's own, which `decide` then need not work out.

        The witness's evidence is that of its hard look, for the inputs that got one.
        """
        logits = to_logits(inputs[VICTIM_OUTPUT], self._blueprint.victim.spec)
        score, suspicion = self._judge(inputs, logits)
        if look := self._hard_look:
            batch, evidence = inputs[INPUT], inputs["image_evidence"]
            if (rows := (score > 1) | look.wanted(batch, evidence, logits)).any():
                inputs = {**inputs, "image_evidence": look.revised(batch, evidence, rows)}
                score, suspicion = self._judge(inputs, logits)
        return {
            **inputs,
            SCORE: score,
            "suspicion": suspicion,
            EXCUSED: self._excused(inputs, score),
        }

    def decide(self, inputs: Arrays, hurried: bool = False) -> tuple[Arrays, dict[int, Outcome]]:
        """The outputs, and how the second look went for each flagged row.

        When `hurried`, no repair is tried, and every flagged row is `BLOCKED`.
        """
        inputs = inputs if SCORE in inputs else self.judged(inputs)
        blueprint, output, score = self._blueprint, inputs[VICTIM_OUTPUT], inputs[SCORE]
        verdict, outcomes = np.zeros((len(score), 1), np.int32), {}
        mask = np.zeros((len(score), *self._grid), np.uint8)
        reason = _NO_REASON.repeat(len(score), 0)
        flagged = [row for row, value in enumerate(score.tolist()) if value > 1]
        if flagged:
            mask[flagged] = blueprint.mask(inputs["image_evidence"][flagged])
            outcomes = self._outcomes(flagged, inputs, hurried)
            reasons = self._judge.reasons(inputs, to_logits(output, blueprint.victim.spec))
            for row in np.flatnonzero(inputs[EXCUSED]):
                reasons[row] = MISFIT
            output = output.copy()
            for row, outcome in outcomes.items():
                output[row], verdict[row] = outcome.output, outcome.verdict
            reason[flagged, 0] = [reasons[row].encode() for row in flagged]
        label = to_labels(output, blueprint.victim.spec)[:, None]
        changed = np.zeros(label.shape, bool)
        for row, outcome in outcomes.items():
            changed[row] = label[row] != outcome.suspect
        results = {
            OUTPUT: output,
            "cleann_label": label,
            "cleann_verdict": verdict,
            "cleann_score": score[:, None],
            "cleann_mask": mask,
            REASON: reason,
            CHANGED: changed,
        }
        return results, outcomes

    def _excused(self, inputs: Arrays, score: Array) -> Array:
        spec, excused = self._blueprint.victim.spec, np.zeros(len(score), bool)
        if max(score.tolist()) <= 1:
            self._misfit.count(len(score), [])
            return excused
        # The paper's pipeline has already changed the answer, and cannot let it stand.
        rows = (score > 1) & (score < CERTAIN) & (not self._blueprint.config.traits.denoises)
        if rows.any():
            excused[rows] = self._misfit.outside(to_planes(inputs[INPUT][rows], spec))
        labels = to_labels(inputs[VICTIM_OUTPUT], spec)[excused].tolist()
        self._misfit.count(np.count_nonzero(score <= 1), labels)
        return excused & self.misfit

    def _outcomes(self, flagged: list[int], known: Arrays, hurried: bool) -> dict[int, Outcome]:
        output = known[VICTIM_OUTPUT]
        labels = to_labels(output, self._blueprint.victim.spec).tolist()
        outcomes = {
            row: Outcome(Verdict.REPAIRED, output[row], labels[row])
            for row in flagged
            if known[EXCUSED][row]
        }
        flagged = [row for row in flagged if row not in outcomes]
        together = repairs_may_share_a_batch(known[INPUT], self._blueprint.victim.spec)
        step = FLAGGED_AT_ONCE if together else 1
        for start in range(0, len(flagged), step):
            rows = flagged[start : start + step]
            found = self._look({name: values[rows] for name, values in known.items()}, hurried)
            outcomes.update(zip(rows, found, strict=True))
        return outcomes
