"""What a shield says of any number of images."""

from dataclasses import dataclass

import numpy as np

from cleann_backend import Shield, Verdict
from cleann_backend.arrays import Array
from scripts.attacks.classifier import batches


@dataclass(frozen=True)
class Answers:
    label: Array
    flagged: Array
    score: Array


def answers(shield: Shield, images: Array) -> Answers:
    parts = [shield.predict(shield.prepare(batch)) for batch in batches(images)]
    return Answers(
        np.concatenate([part.label for part in parts]),
        np.concatenate([part.verdict for part in parts]) != Verdict.CLEAN,
        np.concatenate([part.score for part in parts]),
    )
