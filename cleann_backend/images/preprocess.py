"""What a victim's trainer did to an image before the first layer."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cleann_backend.arrays import Record
from cleann_backend.limits import MAX_SIDE


def _read_fraction(value: Any) -> Any:
    """People write `1/255`, which YAML takes for text."""
    if not (isinstance(value, str) and "/" in value):
        return value
    try:
        above, below = value.split("/")
        return float(above) / float(below)
    except (ValueError, ZeroDivisionError):
        raise ValueError("write a number, or a fraction such as 1/255") from None


def _not_a_divisor(scale: float) -> float:
    if scale in (127.5, 128, 255, 256):
        raise ValueError(f"pixels are multiplied by it, so write 1/{scale:g} to divide them")
    return scale


def as_list(value: Any) -> Any:
    return [value] if isinstance(value, int | float | str) else value


Side = Annotated[int, Field(ge=1, le=MAX_SIDE)]
Level = Annotated[int, Field(ge=0, le=255)]
Number = Annotated[float, BeforeValidator(_read_fraction)]
Positive = Annotated[Number, Field(gt=0)]
AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
PerChannel = Field(min_length=1, max_length=3)


class Preprocess(Record):
    """The `preprocess` section of a fit configuration, in the order that the steps apply."""

    size: Side | tuple[Side, Side] | None = None
    """Height and width to resize to, or one number for the shorter side."""
    proportions: Annotated[Literal["cover", "contain"], AnyCase] | None = None
    """With either, `size` is a box, which the image is scaled to cover or to fit within."""
    resample: Annotated[Literal["bilinear", "bicubic", "lanczos", "nearest"], AnyCase] = "bilinear"
    antialias: bool = True
    """Pillow averages over the pixels that it drops. OpenCV and TensorFlow do not."""
    crop: Side | tuple[Side, Side] | None = None
    """Height and width of a centre crop. After a `size` of one number, it is the victim's."""
    crop_rounding: Literal["even", "down"] = "even"
    """Where an odd margin puts the crop. torchvision rounds to even, and transformers down."""
    pad: Annotated[tuple[Level, ...], BeforeValidator(as_list), PerChannel] | None = None
    """The grey level, or the red, green and blue, of whatever the crop takes beyond the image."""
    channel_order: Annotated[Literal["rgb", "bgr"], AnyCase] = "rgb"
    scale: Annotated[Positive, AfterValidator(_not_a_divisor)] | None = None
    """What a pixel is multiplied by: 1/255, or 1 for a victim that takes integers."""
    mean: Annotated[tuple[Number, ...], BeforeValidator(as_list), PerChannel] = (0.0,)
    std: Annotated[tuple[Positive, ...], BeforeValidator(as_list), PerChannel] = (1.0,)

    @model_validator(mode="after")
    def _fillable(self) -> Self:
        if self.pad and len(self.pad) == 2:
            raise ValueError("pad is one grey level, or red, green and blue")
        if self.proportions == "contain" and self.pad is None:
            raise ValueError("proportions: contain needs a pad, such as 255 for white")
        return self
