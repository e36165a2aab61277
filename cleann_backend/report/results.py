"""What a scan found for one image, and the words for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cleann_backend.analysis.reasons import REASONS
from cleann_backend.report.text import printable
from cleann_backend.shield import Explanation, Prediction
from cleann_backend.stages import Verdict


@dataclass(frozen=True)
class Result:
    name: str
    verdict: Verdict
    label: int
    score: float
    reason: str | None
    """None for a clean image, and from a server too old to say."""
    suspect: int | None
    """The victim's own label. A server does not send it for a flagged image."""
    witness: int | None
    """The witness's label. None from a server, and where there is no witness."""

    @property
    def changed(self) -> bool | None:
        return None if self.suspect is None else self.suspect != self.label


def results(names: Sequence[str], found: Explanation | Prediction) -> Iterator[Result]:
    answer = prediction_of(found)
    explained = found if isinstance(found, Explanation) else None
    for row, name in enumerate(names):
        verdict, label = Verdict(answer.verdict[row]), int(answer.label[row])
        unexplained = label if verdict == Verdict.CLEAN else None
        yield Result(
            name,
            verdict,
            label,
            float(answer.score[row]),
            None if answer.reason is None else str(answer.reason[row]) or None,
            int(explained.suspect[row]) if explained else unexplained,
            int(explained.witness[row]) if explained and explained.witness is not None else None,
        )


def prediction_of(found: Explanation | Prediction) -> Prediction:
    return found.prediction if isinstance(found, Explanation) else found


def advice(reason: str) -> str:
    known = REASONS.get(reason)
    return known.words if known else "The server gave a reason that is newer than this command."


def class_title(label: int, class_names: Sequence[str]) -> str:
    """The number always, since names may be blank or alike."""
    name = class_names[label] if class_names else ""
    return f"{label} ({printable(name)})" if name else str(label)
