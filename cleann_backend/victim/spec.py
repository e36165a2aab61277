"""A victim, cut in two, and what is known about its tensors."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from cleann_backend.arrays import Record, TensorSpec

Layout: TypeAlias = Literal["NCHW", "NHWC"]


def channels_first(shape: tuple[int, ...], layout: Layout) -> tuple[int, int, int]:
    first, second, third = shape
    return (first, second, third) if layout == "NCHW" else (third, first, second)


class VictimOptions(Record):
    """The `victim` section of a fit configuration. What is left out is worked out."""

    split_at: str | None = None
    output: str | None = None
    layout: Layout | None = None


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
    class_names: tuple[str, ...] = ()
    """One for each class, or none. They are the supplier's text, and may repeat."""
    notes: tuple[str, ...] = ()
    """Sentences for the user, on whatever was unusual in how the victim was taken."""

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Channels, height and width, whatever the layout."""
        return channels_first(self.input.shape, self.layout)

    @property
    def classes(self) -> int:
        return max(self.output.shape)


@dataclass(frozen=True)
class Victim:
    """Two serialised ONNX models that compose to the original. A `Session` gives them any batch."""

    spec: VictimSpec
    front: bytes
    back: bytes
