"""A victim, cut in two, and what is known about its tensors."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from cleann_backend.arrays import Record, TensorSpec

Layout: TypeAlias = Literal["NCHW", "NHWC"]
Activation: TypeAlias = Literal["none", "softmax", "sigmoid"]

LARGEST_FEATURE = 1e12
"""The squares of larger ones, summed, may not fit in float32."""


def channels_first(shape: tuple[int, ...], layout: Layout) -> tuple[int, int, int]:
    first, second, third = shape
    return (first, second, third) if layout == "NCHW" else (third, first, second)


def classes_of(output: TensorSpec) -> int:
    """A single score is that of class 1, against class 0."""
    return max((2, *output.shape))


class VictimOptions(Record):
    """The `victim` section of a fit configuration. What is left out is worked out."""

    split_at: str | None = None
    output: str | None = None
    layout: Layout | None = None
    activation: Activation | None = None


class VictimSpec(Record):
    """Every shape here is whole: a free height or width has the size that the shield was fit at."""

    input: TensorSpec
    features: TensorSpec
    output: TensorSpec
    layout: Layout
    free_size: bool = False
    """The graph declares no height and width, so the ensemble declares none either."""
    probabilities: bool = False
    """The output has been through a softmax."""
    sigmoids: bool = False
    """Each score is a probability of its own."""
    tapped: int | None = None
    """If the front half is the whole victim: only this many values of `features` are features.

    The outputs follow them, for the back half to pick out.
    """
    others: tuple[TensorSpec, ...] = ()
    """Further outputs of the victim, which the back half gives after the scores."""
    raw_scores: TensorSpec | None = None
    """The scores before their activation, if any of `others` is made from them."""
    class_names: tuple[str, ...] = ()
    """One for each class, or none. They are the supplier's text, and may repeat."""
    source_sha256: str | None = None
    """Of the file that the victim was read from."""
    notes: tuple[str, ...] = ()
    """Sentences for the user, on whatever was unusual in how the victim was taken."""

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Channels, height and width, whatever the layout."""
        return channels_first(self.input.image_axes, self.layout)

    @property
    def declared_shape(self) -> tuple[int, ...]:
        """The input's shape as the victim states it, with -1 for a free height and width."""
        if not self.free_size:
            return self.input.shape
        channels = self.image_shape[0]
        axes = (channels, -1, -1) if self.layout == "NCHW" else (-1, -1, channels)
        return axes[-len(self.input.shape) :]

    @property
    def classes(self) -> int:
        return classes_of(self.output)


@dataclass(frozen=True)
class Victim:
    """Two serialised ONNX models that compose to the original. A `Session` gives them any batch."""

    spec: VictimSpec
    front: bytes
    back: bytes
