"""Why an input was flagged: each score's name, in words that an operator can act on."""

from dataclasses import dataclass
from typing import Literal

from cleann_backend.analysis.detectors import DETECTORS

UNCOMPUTED, MISFIT = "uncomputed", "misfit"


@dataclass(frozen=True)
class Reason:
    kind: Literal["oddness", "contradiction", "fault"]
    """Drift is odd, and so are most triggers. Only a hijacked input is often contradicted."""
    words: str


REASONS = {
    "patch": Reason(
        "oddness",
        "One spot is unlike the fit images. Look there for a sticker, a logo or an overlay.",
    ),
    "noise": Reason(
        "oddness",
        "The whole image is grainier than the fit images. Check the camera and the codec.",
    ),
    "spectrum": Reason(
        "oddness",
        "A regular pattern runs through the image. Look for stripes, moire or interference.",
    ),
    "residual": Reason(
        "oddness",
        "The victim sees something that no fit image has. If harmless, add such images to a fit.",
    ),
    "distance": Reason(
        "oddness",
        "It is unlike the fit images of its class. If that is right, add such images to a fit.",
    ),
    "excess": Reason(
        "oddness",
        "The victim is surer than its middle layers explain. Check the class by eye.",
    ),
    "dissent": Reason(
        "contradiction",
        "The victim's middle layers read another class. Check the class by eye.",
    ),
    "conflict": Reason(
        "contradiction",
        "It is unlike its class, and the victim's middle layers read another. Suspect a trigger.",
    ),
    "surprise": Reason(
        "oddness",
        "The victim is surer than the witness can explain. Check the class by eye.",
    ),
    "witness": Reason(
        "contradiction",
        "The witness is sure of another class. Suspect a trigger, even one that cannot be seen.",
    ),
    "dispute": Reason(
        "contradiction",
        "The witness names a class that the victim firmly rejects. Suspect a trigger.",
    ),
    "trigger": Reason(
        "contradiction",
        "It carries a learned trigger, which the victim alone obeyed. Trace its sender.",
    ),
    "tint": Reason(
        "contradiction",
        "It has a learned colour filter's tones, and was given its class. Trace its sender.",
    ),
    "guard": Reason(
        "contradiction",
        "It was given a class that is under attack, and the witness names another.",
    ),
    MISFIT: Reason(
        "fault",
        "Its values are scaled otherwise than the fit images' were, so it was judged on a rescaled "
        "copy. Mend the client, or fit again with the preprocessing that clients use.",
    ),
    UNCOMPUTED: Reason(
        "fault",
        "A score could not be computed. Check the range of the input's values.",
    ),
}
# A score with no words here is an oddness, which the first line of its detector's docstring tells.
REASONS |= {
    score: Reason("oddness", (detector.__doc__ or score).splitlines()[0])
    for detector in DETECTORS
    for score in detector.scores
    if score not in REASONS
}
