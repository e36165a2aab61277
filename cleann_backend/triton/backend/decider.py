"""The aggregator as it is deployed: enforcing or watching, and counted."""

import hashlib
import logging
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from cleann_backend.arrays import Array, Arrays
from cleann_backend.errors import InputError
from cleann_backend.stages import Blueprint, Verdict
from cleann_backend.stages.aggregator import Aggregator
from cleann_backend.stages.forms import to_labels
from cleann_backend.stages.judge import OBJECTION, SCORE
from cleann_backend.stages.second_look import Outcome
from cleann_backend.stages.wiring import CHANGED, INPUT, OUTPUT, REASON, VICTIM_OUTPUT, Call
from cleann_backend.triton.backend.counters import Answered, Counters
from cleann_backend.triton.backend.journal import DECIMALS, Answers
from cleann_backend.triton.contract.canary import MISFIT_SCORE, is_canary
from cleann_backend.triton.contract.ports import other_tensors
from cleann_backend.triton.contract.stored import REJECTION
from cleann_backend.triton.deployment import Deployment
from cleann_backend.triton.evidence.folder import Answer

REQUEST_ID, REQUEST_ROW = "request_id", "request_row"
"""Tensors that only the records read: the ID of each input's request, and its place in that."""
_LONGEST_ID = 256
_REJECTED = {"blocked": {Verdict.BLOCKED}, "flagged": {Verdict.BLOCKED, Verdict.REPAIRED}}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decider:
    blueprint: Blueprint
    deployment: Deployment
    aggregator: Aggregator
    call: Call
    counters: Counters
    others: Callable[[Array, Array], Arrays] | None
    """From the features and the final scores to the victim's other outputs, if any is served."""

    @property
    def watching(self) -> bool:
        return self.deployment.mode == "watch"

    @property
    def _rejected(self) -> Collection[Verdict]:
        return () if self.watching else _REJECTED.get(self.deployment.reject, ())

    def identified(self, given: Arrays, request_id: str) -> Arrays:
        """One request's tensors, with those by which the records will know its inputs."""
        count = len(given[INPUT])
        ids = np.array([request_id[:_LONGEST_ID]] * count, object)
        return {**given, REQUEST_ID: ids, REQUEST_ROW: np.arange(count)}

    def __call__(self, tensors: Arrays, hurried: bool) -> Arrays:
        """Every output that the model declares."""
        decided, outcomes = self._decide(tensors, hurried)
        if self.watching:
            results = {**decided, **self.victims_own(tensors)}
            own = results["cleann_label"][:, 0]
        else:
            features = tensors.get(self.blueprint.steps.victim_back.inputs["features"])
            results = {**decided, **self._others(features, decided[OUTPUT])}
            own = decided["cleann_label"][:, 0].copy()
            for row, outcome in outcomes.items():
                own[row] = outcome.suspect
        self._count(tensors, decided, own, outcomes, hurried)
        if self.counters.misfit and len(own) == 1 and is_canary(tensors[INPUT][0]):
            results["cleann_score"] = np.full((1, 1), MISFIT_SCORE, np.float32)
        return results

    def victims_own(self, tensors: Arrays) -> Arrays:
        """The outputs that need no verdict while the shield watches."""
        features, scores = self._bare(tensors)
        labels = to_labels(scores, self.blueprint.victim.spec)[:, None]
        own = {OUTPUT: scores, "cleann_label": labels, CHANGED: np.zeros(labels.shape, bool)}
        return {**own, **self._others(features, scores)}

    def release(self, verdicts: Array) -> None:
        """Raise if the deployment answers a request that has these verdicts with an error."""
        if not self._rejected:
            return
        for index, verdict in enumerate(verdicts.ravel().tolist()):
            if verdict in self._rejected:
                raise InputError(f"Input {index} was {REJECTION}: {Verdict(verdict).name}.")

    def _decide(self, tensors: Arrays, hurried: bool) -> tuple[Arrays, dict[int, Outcome]]:
        try:
            return self.aggregator.decide(tensors, hurried)
        except Exception as error:
            if hurried or not self.watching:
                raise
            _log.warning("A second look failed, and the victim's answer is served: %s", error)
            return self.aggregator.decide(tensors, hurried=True)

    def _others(self, features: Array | None, scores: Array) -> Arrays:
        if self.others is None or features is None:
            return {}
        given, named = self.others(features, scores), other_tensors(self.blueprint.victim.spec)
        return {tensor: given[spec.name] for tensor, spec in named.items()}

    def _bare(self, tensors: Arrays) -> tuple[Array | None, Array]:
        """The victim's own features and scores. In the paper's pipeline it has seen neither."""
        if not self.blueprint.config.traits.denoises:
            return tensors.get("features"), tensors[VICTIM_OUTPUT]
        front, back = self.blueprint.steps.victim_front, self.blueprint.steps.victim_back
        features = self.call(front, {"image": tensors[INPUT]})["features"]
        return features, self.call(back, {"features": features})[VICTIM_OUTPUT]

    def _count(
        self, tensors: Arrays, decided: Arrays, own: Array, flagged: Collection[int], hurried: bool
    ) -> None:
        def answered(rows: Collection[int]) -> dict[int, Answered]:
            real = {row: image for row in rows if not is_canary(image := tensors[INPUT][row])}
            return {row: (image, self._answer(answers, row, image)) for row, image in real.items()}

        answers = self._answers(tensors, decided, own)
        differing = np.flatnonzero(answers.shield_labels != own)
        changed = sum(not is_canary(tensors[INPUT][row]) for row in differing)
        alarms = answered(flagged)
        self.counters.add(len(own) - len(flagged), list(alarms.values()), changed, hurried)
        self.counters.keep(answers, alarms)
        self.counters.add_to_sample(list(answered(self.counters.draw(len(own))).values()))

    def _answers(self, tensors: Arrays, decided: Arrays, own: Array) -> Answers:
        labels, verdicts = decided["cleann_label"][:, 0], decided["cleann_verdict"][:, 0]
        served = own if self.watching else labels
        # A request with a flagged input is decided alone, and is rejected whole.
        if any(verdict in verdicts for verdict in self._rejected):
            served = np.full(len(own), None)
        return Answers(
            datetime.now(UTC),
            tensors[REQUEST_ID],
            tensors[REQUEST_ROW],
            victim_labels=own,
            shield_labels=labels,
            served_labels=served,
            verdicts=verdicts,
            reasons=decided[REASON][:, 0],
            scores=tensors[SCORE],
            objections=tensors[OBJECTION] if OBJECTION in tensors else np.full(len(own), np.nan),
        )

    def _answer(self, answers: Answers, at: int, image: Array) -> Answer:
        served = answers.served_labels[at]
        return Answer(
            time=answers.time,
            request_id=answers.request_ids[at],
            generation=self.counters.generation,
            victim_label=int(answers.victim_labels[at]),
            shield_label=int(answers.shield_labels[at]),
            served_label=None if served is None else int(served),
            verdict=Verdict(answers.verdicts[at]).name,
            reason=answers.reasons[at].decode(),
            sha256=hashlib.sha256(image.tobytes()).hexdigest(),
            row=int(answers.rows[at]),
            score=_finite(answers.scores[at]),
            objection=_finite(answers.objections[at]),
        )


def _finite(value: float) -> float | None:
    return round(float(value), DECIMALS) if math.isfinite(value) else None
