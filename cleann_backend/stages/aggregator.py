"""Weighs the evidence against the victim's answer, and gives every output of the shield."""

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.blueprint import Blueprint
from cleann_backend.stages.forms import to_labels, to_logits
from cleann_backend.stages.judge import Judge
from cleann_backend.stages.second_look import Outcome, PaperLook, SecondLook
from cleann_backend.stages.wiring import OUTPUT, REASON, VICTIM_OUTPUT, Call

FLAGGED_AT_ONCE = 8
"""Bounds the batch of repairs, and so the memory that a flood of triggers can take."""


class Aggregator:
    def __init__(self, blueprint: Blueprint, call: Call) -> None:
        self._blueprint, self._grid = blueprint, blueprint.patches.grid
        self._judge = Judge(blueprint)
        self._look = (PaperLook if blueprint.config.paper else SecondLook)(blueprint, call)

    def __call__(self, inputs: Arrays) -> Arrays:
        return self.decide(inputs)[0]

    def flags(self, inputs: Arrays) -> Array:
        """Which rows `decide` would give a second look."""
        logits = to_logits(inputs[VICTIM_OUTPUT], self._blueprint.victim.spec)
        return self._judge(inputs, logits)[0] > 1

    def decide(self, inputs: Arrays, hurried: bool = False) -> tuple[Arrays, dict[int, Outcome]]:
        """The outputs, and how the second look went for each flagged row.

        When `hurried`, no repair is tried, and every flagged row is `BLOCKED`.
        """
        blueprint, output = self._blueprint, inputs[VICTIM_OUTPUT]
        logits = to_logits(output, blueprint.victim.spec)
        score, suspicion = self._judge(inputs, logits)
        verdict, outcomes = np.zeros((len(score), 1), np.int32), {}
        mask = np.zeros((len(score), *self._grid), np.uint8)
        reason = np.full((len(score), 1), b"", object)
        flagged = [row for row, value in enumerate(score.tolist()) if value > 1]
        if flagged:
            mask[flagged] = blueprint.mask(inputs["image_evidence"][flagged])
            known = {**inputs, "suspicion": suspicion}
            outcomes = self._outcomes(flagged, known, hurried)
            output = output.copy()
            for row, outcome in outcomes.items():
                output[row], verdict[row] = outcome.output, outcome.verdict
            reasons = self._judge.reasons(inputs, logits)
            reason[flagged, 0] = [reasons[row].encode() for row in flagged]
        results = {
            OUTPUT: output,
            "cleann_label": to_labels(output, blueprint.victim.spec)[:, None],
            "cleann_verdict": verdict,
            "cleann_score": score[:, None],
            "cleann_mask": mask,
            REASON: reason,
        }
        return results, outcomes

    def _outcomes(self, flagged: list[int], known: Arrays, hurried: bool) -> dict[int, Outcome]:
        outcomes: dict[int, Outcome] = {}
        for start in range(0, len(flagged), FLAGGED_AT_ONCE):
            rows = flagged[start : start + FLAGGED_AT_ONCE]
            found = self._look({name: values[rows] for name, values in known.items()}, hurried)
            outcomes.update(zip(rows, found, strict=True))
        return outcomes
