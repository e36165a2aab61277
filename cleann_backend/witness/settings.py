"""How an encoder that the user brings wants its images."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from cleann_backend.arrays import Record
from cleann_backend.images.preprocess import AnyCase, Number, PerChannel, Positive, Side, as_list

OWN_WITNESSES = ("auto", "dictionary", "pretrained", "none")


class EncoderSettings(Record):
    """The `witness_encoder` section of a fit configuration. What is left out is worked out."""

    size: Side | tuple[Side, Side] | None = None
    """For an encoder that takes any height and width."""
    middle: Annotated[float, Field(gt=0, le=1)] = 1.0
    """The share of the image's height and width that it sees, as after a centre crop."""
    channel_order: Annotated[Literal["rgb", "bgr"], AnyCase] = "rgb"
    scale: Positive | None = None
    mean: Annotated[tuple[Number, ...], BeforeValidator(as_list), PerChannel] | None = None
    std: Annotated[tuple[Positive, ...], BeforeValidator(as_list), PerChannel] | None = None
    output: str | None = None
