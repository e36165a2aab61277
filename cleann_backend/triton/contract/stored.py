"""What a repository stores, and where. Every later release must go on reading this.

    NAME/config.pbtxt                  what clients call; replacing this file switches generation
    NAME_verdicts/config.pbtxt         the same, with every output of the shield
    NAME_pipeline_GENERATION/          the ensemble of stages behind NAME; each entrance has one
    NAME_STAGE_GENERATION/             never changed once it is written
        config.pbtxt
        1/model.py
        1/GENERATION/cleann.json       the `Manifest`
        1/GENERATION/shield/           in the aggregator or the fused model
        1/GENERATION/share/            in any other stage: the part of the shield that it runs

A generation is named after its contents, so stages of two shields cannot meet in one ensemble.
In the native layout, three stages hold `1/model.onnx` in place of `model.py` and a share.
In the fused layout, NAME itself holds `model.py` and its generations, unless it takes a victim's
place: then it is an ensemble of the one stage `fused`.

Format 1 had no NAME_verdicts, no pipelines, no reasons and no tickets. Format 2 had no
cleann_changed, and did not hold an entrance to one version. Format 3 did not note which of the
stages' settings were named, and held the whole shield in every stage. A model goes by its own
config, and so gives only what that declares.
"""

import json
from typing import Any, Self

from pydantic import model_validator

from cleann_backend.arrays import Record
from cleann_backend.errors import CleannError
from cleann_backend.triton.contract.hardware import Hardware
from cleann_backend.triton.deployment import Deployment

FORMAT = 4

CONFIG = "config.pbtxt"
VERSION = "1"
MANIFEST = "cleann.json"
SHIELD, SHARE = "shield", "share"
PLACEHOLDER = "__pycache__"
"""An empty file in each version's folder.

It keeps Python from caching there, which a polling Triton takes for a change. It also keeps an
ensemble's folder from being empty, and so lost in git or a bucket.
"""

GENERATION_KEY = "cleann_generation"
FACTS_KEY = "cleann_facts"
"""Two parameters in a model's config."""

FUSED = "fused"
DECODER = "decoder"
"""What a Python model can be besides one of the shield's stages."""

PIPELINE = "pipeline"

ENCODED_INPUT = "encoded_image"
TICKET = "ticket"
"""The tensor with which the aggregator lets a request into an ensemble, and knows it again."""

REJECTION = "rejected by the shield"
"""Clients look for these words to tell a flagged request from a malformed one."""
QUEUE_FULL = "Exceeds maximum queue size"
"""Triton's own words for a refusal, which ours repeat."""
LAST_ANSWER = "The last answer was {} seconds ago"
"""In a refusal, this tells a busy model from a stuck one."""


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
    """All that a Python model needs besides the shield, and that the next export must know."""

    deployment: Deployment
    named: tuple[str, ...] | None = None
    """The dotted keys under `defaults` and `stages` that were given. None before format 4."""
    old_hardware: Hardware | None = None
    """What the model ran on before it was shielded."""
    requests_apart: bool | None = None
    """No two requests may share a batch, since the victim's rows may mix. None before format 3."""
    input_type: str | None = None
    """What the image is between stages, if clients send another type than the victim takes."""

    @model_validator(mode="before")
    @classmethod
    def _without_format_3_hardware(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Its shields ran on the CPU and must stay there. Their settings have the instances."""
        return {**fields, "old_hardware": None} if fields["format"] < 4 else fields

    def names(self, stage: str, key: str) -> bool:
        """Whether the settings give this key for the stage, and do not leave it to follow."""
        return not {f"defaults.{key}", f"stages.{stage}.{key}"}.isdisjoint(self.named or ())


def stage_model(name: str, stage: str, generation: str) -> str:
    return f"{name}_{stage}_{generation}"


def verdicts_model(name: str) -> str:
    return f"{name}_verdicts"


def encoded_model(name: str) -> str:
    return f"{name}_encoded"
