"""The witness's eyes: ways to describe an image that owe nothing to the victim.

`analysis.detectors.Witness` turns such a description, the view, into a second opinion.
"""

from typing import TypeAlias

from cleann_backend.witness.dictionary import DictionaryEye
from cleann_backend.witness.encoder import EncoderEye

Eye: TypeAlias = DictionaryEye | EncoderEye

__all__ = ["DictionaryEye", "EncoderEye", "Eye"]
