"""The witness's encoders: ways to describe an image that owe nothing to the victim.

`analysis.detectors.Witness` turns such a description, the embedding, into a second opinion.
"""

from typing import TypeAlias

from cleann_backend.witness.encoder import OnnxEncoder
from cleann_backend.witness.patches import PatchEncoder

WitnessEncoder: TypeAlias = PatchEncoder | OnnxEncoder

__all__ = ["OnnxEncoder", "PatchEncoder", "WitnessEncoder"]
