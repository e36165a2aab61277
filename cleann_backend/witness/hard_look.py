"""The witness's second step: a stronger and slower encoder, for the inputs that need it."""

from dataclasses import dataclass

from cleann_backend.analysis.detectors import Witness
from cleann_backend.witness.encoder import OnnxEncoder

DOUBTFUL_SHARE = 0.15
"""Of clean inputs. Beyond this, looking hard at more of them caught no more attacks."""
DRAWN_SHARE = 0.02
"""Of the other inputs, so that fooling the quick encoder is no sure way past this one."""


@dataclass(frozen=True)
class HardLook:
    """Its evidence replaces the quick witness's, and is held to the same thresholds."""

    encoder: OnnxEncoder
    witness: Witness
    doubt: float
    """An input is doubtful if the quick witness's `surprise` passes this."""
    drawn: float = DRAWN_SHARE
