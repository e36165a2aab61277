"""Weighs the evidence against the victim's answer, and gives every output of the shield."""

from dataclasses import replace

import numpy as np

from cleann_backend.analysis import reasons
from cleann_backend.analysis.calibration import CERTAIN
from cleann_backend.arrays import Arrays
from cleann_backend.engines import make_engine
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import repairs_may_share_a_batch, to_labels, to_logits
from cleann_backend.stages.hard_look import HardLooker
from cleann_backend.stages.judge import SCORE, Judge
from cleann_backend.stages.misfit import MISFIT, StandIns, as_judged, with_stand_ins
from cleann_backend.stages.runtime import Runtime
from cleann_backend.stages.second_look import Outcome, PaperLook, SecondLook
from cleann_backend.stages.verdict import Verdict
from cleann_backend.stages.wiring import CHANGED, INPUT, OUTPUT, REASON, VICTIM_OUTPUT, Call, run

FLAGGED_AT_ONCE, FLAGGED_ON_A_DEVICE = 8, 32
"""Bounds the batch of repairs, and so the memory that a flood of triggers can take."""
_NO_REASON = np.array([[b""]], object)


class Aggregator:
    def __init__(self, blueprint: Blueprint, call: Call, runtime: Runtime | None = None) -> None:
        self._blueprint, self._spec = blueprint, blueprint.victim.spec
        self._call, self._grid = call, blueprint.patches.grid
        runtime = runtime or Runtime(make_engine("cpu"))
        self._judge = Judge(blueprint)
        self._at_once = FLAGGED_ON_A_DEVICE if runtime.likes_large_batches else FLAGGED_AT_ONCE
        denoises = blueprint.config.traits.denoises
        self._look = (PaperLook if denoises else SecondLook)(blueprint, call)
        # The paper's pipeline has already changed the answer, and cannot let it stand.
        self._stand_ins = None if denoises else StandIns(blueprint, self._judge, self._examined)
        self.hard_look = None
        if blueprint.hard_look:
            self.hard_look = HardLooker(blueprint, blueprint.hard_look, runtime)

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.decide(inputs)[0]

    def judged(self, inputs: Arrays) -> Arrays:
        """With the `SCORE` and the feature check's own, which `decide` then need not work out.

        The witness's evidence is that of its hard look, for the inputs that got one.
        """
        scored = self._looked_hard(self._scored(inputs))
        flagged = [row for row, score in enumerate(scored[SCORE].tolist()) if 1 < score < CERTAIN]
        stand_ins = {row: found for row in flagged if (found := self._stand_in(scored, row))}
        return with_stand_ins(scored, stand_ins) if stand_ins else scored

    def decide(self, inputs: Arrays, hurried: bool = False) -> tuple[Arrays, dict[int, Outcome]]:
        """The outputs, and how the second look went for each flagged row.

        When `hurried`, no repair is tried, and every flagged row is `BLOCKED`.
        """
        inputs = inputs if SCORE in inputs else self.judged(inputs)
        output, score = inputs[VICTIM_OUTPUT], inputs[SCORE]
        verdict, changed = np.zeros((len(score), 1), np.int32), np.zeros((len(score), 1), bool)
        mask = np.zeros((len(score), *self._grid), np.uint8)
        reason, outcomes = _NO_REASON.repeat(len(score), 0), {}
        if flagged := [row for row, value in enumerate(score.tolist()) if value > 1]:
            judged, output = as_judged(inputs), output.copy()
            mask[flagged] = self._blueprint.mask(inputs["image_evidence"][flagged])
            highest = self._judge.reasons(judged, to_logits(judged[VICTIM_OUTPUT], self._spec))
            outcomes = self._outcomes(flagged, judged, hurried)
            for row, outcome in outcomes.items():
                changed[row] = to_labels(outcome.output[None], self._spec) != outcome.suspect
                if MISFIT in inputs and inputs[MISFIT][row] and not changed[row]:
                    own = int(to_labels(output[row : row + 1], self._spec)[0])
                    outcomes[row] = replace(outcome, output=output[row].copy(), suspect=own)
                    highest[row] = reasons.MISFIT
                output[row], verdict[row] = outcomes[row].output, outcome.verdict
                reason[row] = highest[row].encode()
        results = {
            OUTPUT: output,
            "cleann_label": to_labels(output, self._spec)[:, None],
            "cleann_verdict": verdict,
            "cleann_score": score[:, None],
            "cleann_mask": mask,
            REASON: reason,
            CHANGED: changed,
        }
        return results, outcomes

    def _scored(self, tensors: Arrays) -> Arrays:
        logits = to_logits(tensors[VICTIM_OUTPUT], self._spec)
        return {**tensors, **self._judge.scored(tensors, logits)}

    def _looked_hard(self, scored: Arrays) -> Arrays:
        if not (look := self.hard_look):
            return scored
        batch, evidence = scored[INPUT], scored["image_evidence"]
        logits = to_logits(scored[VICTIM_OUTPUT], self._spec)
        if not (rows := (scored[SCORE] > 1) | look.wanted(batch, evidence, logits)).any():
            return scored
        return self._scored({**scored, "image_evidence": look.revised(batch, evidence, rows)})

    def _stand_in(self, tensors: Arrays, row: int) -> Arrays | None:
        own = {name: values[row : row + 1] for name, values in tensors.items()}
        return self._stand_ins(own) if self._stand_ins else None

    def _examined(self, given: Arrays) -> Arrays:
        tensors = run(self._blueprint.steps.before_aggregator, self._call, given)
        return self._looked_hard(self._scored(tensors))

    def _outcomes(self, flagged: list[int], known: Arrays, hurried: bool) -> dict[int, Outcome]:
        output = known[VICTIM_OUTPUT]
        labels = to_labels(output, self._spec).tolist()
        outcomes = {
            row: Outcome(Verdict.REPAIRED, output[row], labels[row])
            for row in flagged
            if known[SCORE][row] <= 1  # A misfit whose stand-in has passed.
        }
        flagged = [row for row in flagged if row not in outcomes]
        step = self._at_once if repairs_may_share_a_batch(known[INPUT], self._spec) else 1
        for start in range(0, len(flagged), step):
            rows = flagged[start : start + step]
            found = self._look({name: values[rows] for name, values in known.items()}, hurried)
            outcomes.update(zip(rows, found, strict=True))
        return outcomes
