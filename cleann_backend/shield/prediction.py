"""What a shield answers."""

from dataclasses import dataclass
from typing import Self

from cleann_backend.arrays import Array, Arrays
from cleann_backend.stages.wiring import CHANGED, OUTPUT, REASON


@dataclass(frozen=True)
class Prediction:
    """What `Shield.predict` gives. Each field has a row for each input.

    Examples
    --------
    >>> import numpy as np
    >>> from cleann_backend import Shield
    >>> shield = Shield.load("shield")
    >>> answer = shield.predict(shield.prepare(np.load("triggered.npz")["images"][:2]))
    >>> answer.output.shape, answer.changed.tolist()
    ((2, 10), [True, True])
    """

    output: Array
    """The victim's kind of output. For a clean input, its very own."""
    label: Array
    """int64 [n]: the argmax of `output`."""
    verdict: Array
    """int32 [n]: values of `Verdict`."""
    score: Array
    """float32 [n]: above 1 exactly where the verdict is not `CLEAN`."""
    mask: Array
    """uint8 [n, rows, columns]: the patches found anomalous."""
    reason: Array | None = None
    """str [n]: the score that raised the alarm, and empty for a clean input.

    `cleann_backend.analysis.reasons.REASONS` has the words for each. None if a server sent none.
    """
    changed: Array | None = None
    """bool [n]: whether `label` is not the victim's own. None if a server did not say."""

    @classmethod
    def from_tensors(cls, tensors: Arrays) -> Self:
        return cls(
            tensors[OUTPUT],
            tensors["cleann_label"][:, 0],
            tensors["cleann_verdict"][:, 0],
            tensors["cleann_score"][:, 0],
            tensors["cleann_mask"],
            tensors[REASON][:, 0].astype(str) if REASON in tensors else None,
            tensors[CHANGED][:, 0] if CHANGED in tensors else None,
        )


@dataclass(frozen=True)
class Explanation:
    """What `Shield.explain` gives."""

    prediction: Prediction
    suspect: Array
    """int64 [n]: the label that the victim gives without the shield."""
    heat: Array
    """float32 [n, rows, columns]: each patch's score, where 1 is its threshold."""
    repaired: Array
    """The batch, with each repaired image in place of its input."""
    witness: Array | None = None
    """int64 [n]: the class that the witness names, among those with fit images."""
