"""A victim, cut in two, and what is known about its tensors."""

from dataclasses import dataclass
from math import prod
from typing import Literal, Self, TypeAlias

import numpy as np

from cleann_backend.arrays import Array, Record, TensorSpec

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
    multi_label: bool | None = None


class Levels(Record):
    """What integer scores stand for."""

    step: float
    zero: int

    def values(self, scores: Array) -> Array:
        return (scores.astype(np.float32) - self.zero) * np.float32(self.step)


class VictimSpec(Record):
    """Every shape here is whole: a free height or width has the size that the shield was fit at."""

    input: TensorSpec
    features: TensorSpec
    output: TensorSpec
    layout: Layout
    free_size: bool = False
    """The graph declares no height and width, so the ensemble declares none either."""
    free_axes: tuple[int, ...] = ()
    """Those of `input.shape` that the shield takes at any length. Formats 1 and 2 had none."""
    rows_apart: bool | None = None
    """The graph proves that no row of a batch can sway another. None before format 4."""
    probabilities: bool = False
    """The output has been through a softmax."""
    sigmoids: bool = False
    """Each score is a probability of its own."""
    multi_label: bool | None = None
    """As its user or its makers stated. If neither did, `sigmoids` decides."""
    levels: Levels | None = None
    """If the scores are integers."""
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
    fingerprint: str | None = None
    """Of its weights, wherever they lay. A PyTorch module has none, nor had formats 1 and 2."""
    notes: tuple[str, ...] = ()
    """Sentences for the user, on whatever was unusual in how the victim was taken."""

    @property
    def image_shape(self) -> tuple[int, int, int]:
        """Channels, height and width, whatever the layout."""
        return channels_first(self.input.image_axes, self.layout)

    @property
    def accepted_input(self) -> TensorSpec:
        """`input`, with -1 on each of `free_axes`."""
        shape = [-1 if axis in self.free_axes else n for axis, n in enumerate(self.input.shape)]
        return self.input.model_copy(update={"shape": tuple(shape)})

    @property
    def declared_shape(self) -> tuple[int, ...]:
        """The input's shape as the victim states it, with -1 for a free height and width."""
        if self.free_axes or not self.free_size:
            return self.accepted_input.shape
        channels = self.image_shape[0]
        axes = (channels, -1, -1) if self.layout == "NCHW" else (-1, -1, channels)
        return axes[-len(self.input.shape) :]

    @property
    def classes(self) -> int:
        return classes_of(self.output)

    @property
    def gives_tags(self) -> bool:
        """Any number of its classes may hold at once."""
        several = self.sigmoids if self.multi_label is None else self.multi_label
        return several and prod(self.output.shape) > 1

    def class_title(self, label: int) -> str:
        """The number always, since names may be blank or alike."""
        name = self.class_names[label] if 0 <= label < len(self.class_names) else ""
        return f"{label} ({name})" if name else str(label)

    def with_notes(self, *notes: str | None) -> Self:
        return self.model_copy(update={"notes": (*self.notes, *filter(None, notes))})


@dataclass(frozen=True)
class Victim:
    """Two serialised ONNX models that compose to the original. A `Session` gives them any batch."""

    spec: VictimSpec
    front: bytes
    back: bytes
