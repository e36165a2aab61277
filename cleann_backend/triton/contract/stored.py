"""What a repository stores, and where. Every later release must go on reading this.

    NAME/config.pbtxt                  what clients call; replacing this file switches generation
    NAME_STAGE_GENERATION/             never changed once it is written
        config.pbtxt
        1/model.py
        1/GENERATION/cleann.json       the `Manifest`
        1/GENERATION/shield/

A generation is named after its contents, so stages of two shields cannot meet in one ensemble.
In the fused layout, NAME itself holds `model.py` and its generations.
"""

import json
from typing import Self

from cleann_backend.arrays import Record
from cleann_backend.errors import CleannError
from cleann_backend.triton.deployment import Deployment

FORMAT = 1

CONFIG = "config.pbtxt"
VERSION = "1"
MANIFEST = "cleann.json"
SHIELD = "shield"

GENERATION_KEY = "cleann_generation"
FACTS_KEY = "cleann_facts"
"""Two parameters in a model's config."""

FUSED = "fused"
DECODER = "decoder"
"""What a Python model can be besides one of the shield's stages."""

ENCODED_INPUT = "encoded_image"

REJECTION = "rejected by the shield"
"""Clients look for these words to tell a flagged request from a malformed one."""


class Stored(Record):
    format: int
    name: str

    @classmethod
    def read(cls, text: str | bytes, source: object) -> Self:
        try:
            fields = json.loads(text)
            if fields["format"] > FORMAT:
                raise CleannError(
                    f"{source} has format {fields['format']}, and this release reads up to "
                    f"{FORMAT}: upgrade cleann-backend."
                )
            return cls.model_validate(fields)
        except (ValueError, KeyError, TypeError) as error:
            raise CleannError(f"{source} is damaged: export the shield again.") from error


class Manifest(Stored):
    """All that a Python model needs besides the shield."""

    deployment: Deployment


def stage_model(name: str, stage: str, generation: str) -> str:
    return f"{name}_{stage}_{generation}"


def encoded_model(name: str) -> str:
    return f"{name}_encoded"
