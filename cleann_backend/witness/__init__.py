"""The witness's encoders: ways to describe an image that owe nothing to the victim.

`analysis.detectors.Witness` turns such a description, the embedding, into a second opinion.
"""

from typing import TypeAlias

from cleann_backend.witness.encoder import OnnxEncoder
from cleann_backend.witness.patches import PatchEncoder

WitnessEncoder: TypeAlias = PatchEncoder | OnnxEncoder

# The names under which they were released.
DictionaryEye, EncoderEye, Eye = PatchEncoder, OnnxEncoder, WitnessEncoder

__all__ = ["DictionaryEye", "EncoderEye", "Eye", "OnnxEncoder", "PatchEncoder", "WitnessEncoder"]
