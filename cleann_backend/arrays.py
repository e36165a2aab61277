"""Names for the arrays that every layer passes around."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, SerializerFunctionWrapHandler, model_serializer

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = Mapping[str, Array]


class Record(BaseModel):
    """Settings or stored facts: immutable, and a key that is not known is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class TensorSpec(Record):
    """One tensor of one input: `shape` leaves the batch axis out, and `dtype` is NumPy's name."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    unflattened: tuple[int, int, int] | None = None
    """For an image that comes as one row of values, its axes."""

    @property
    def image_axes(self) -> tuple[int, ...]:
        """An image's three axes, in their order. One with no channel axis is grey."""
        return self.unflattened or (1, *self.shape)[-3:]

    @model_serializer(mode="wrap")
    def _without_blanks(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {key: value for key, value in dump(self).items() if value is not None}
