"""Work out how a victim's input holds an image."""

from math import isqrt, prod

import numpy as np
from onnx import ModelProto, TensorProto, numpy_helper

from cleann_backend.arrays import TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.victim.graphs import (
    declare,
    declared_shape,
    dtype_name,
    rename,
    small_weights,
)
from cleann_backend.victim.safety.operators import LINEAR
from cleann_backend.victim.safety.validity import INPUT_TYPES
from cleann_backend.victim.spec import Layout, channels_first
from cleann_backend.victim.writer import Writer

_CHANNELS = (1, 3)
_BEYOND_CHANCE = 5
"""In standard errors."""


def check_input(model: ModelProto) -> None:
    if len(model.graph.input) != 1:
        names = [value.name for value in model.graph.input]
        raise InputError(
            f"the victim must take images and nothing else, but its inputs are {names}"
        )
    value = model.graph.input[0]
    shape, element_type = declared_shape(value), value.type.tensor_type.elem_type
    if element_type not in INPUT_TYPES:
        kind = TensorProto.DataType.Name(element_type).lower()
        raise InputError(
            f"the victim's input {value.name!r} is {kind}, "
            f"and must be one of {', '.join(map(dtype_name, INPUT_TYPES))}"
        )
    if len(shape) not in (2, 3, 4):
        raise InputError(
            f"the victim's input {value.name!r} has shape {list(shape)}, and must be a batch of "
            "images: [N, C, H, W], [N, H, W, C], [N, H, W] or [N, values]"
        )


def with_batch_axis(model: ModelProto) -> list[str]:
    """Let a victim of one bare image take a batch of one, in place. Gives a note if it did."""
    value = model.graph.input[0]
    shape = declared_shape(value)
    if len(shape) != 3 or not (shape[0] == 3 or (shape[2] in _CHANNELS and shape[0] != 1)):
        return []
    writer = Writer.beside(model, "unbatched/")
    rename(model, value.name, writer.add("Gather", value.name, np.int64(0)))
    writer.insert(model, 0)
    value.CopyFrom(declare(value.name, value.type.tensor_type.elem_type, (1, *shape)))
    return ["The victim's input has no batch axis. The shield's has one."]


def image_input(
    model: ModelProto, layout: Layout | None, example: tuple[int, ...] | None
) -> tuple[TensorSpec, Layout, list[str]]:
    """The input, its layout, and a note on anything that had to be guessed."""
    value = model.graph.input[0]
    shape, dtype = declared_shape(value)[1:], dtype_name(value.type.tensor_type.elem_type)
    spec = TensorSpec(name=value.name, dtype=dtype, shape=shape)
    if len(shape) == 1:
        return _flat(model, spec, layout, example)
    layout = "NCHW" if len(shape) == 2 else layout or _guess_layout(model, shape)
    channels = channels_first(spec.image_axes, layout)[0]
    if channels not in (*_CHANNELS, -1):
        raise InputError(
            f"the victim's input of {list(shape)}, read as {layout}, has "
            f"{channels} channels, and a shield takes images of 1 or 3"
        )
    return spec, layout, []


def _guess_layout(model: ModelProto, shape: tuple[int, ...]) -> Layout:
    first, last = shape[0] in _CHANNELS, shape[-1] in _CHANNELS
    if first != last:
        return "NCHW" if first else "NHWC"
    # ONNX convolves channels first, so a channels-last victim transposes before it does.
    for node in model.graph.node:
        if node.op_type in LINEAR:
            break
        if node.op_type == "Transpose" and any(a.ints == [0, 3, 1, 2] for a in node.attribute):
            return "NHWC"
    return "NCHW"


def _flat(
    model: ModelProto, spec: TensorSpec, layout: Layout | None, example: tuple[int, ...] | None
) -> tuple[TensorSpec, Layout, list[str]]:
    notes = []
    if axes := _first_reshape(model, spec.shape[0]):
        layout = _guess_layout(model, axes)
    else:
        channels, height, width = _image_of(spec, example)
        layout = layout or ("NCHW" if channels > 1 and _by_planes(model, height, width) else "NHWC")
        order = "pixel by pixel (NHWC)" if layout != "NCHW" else "plane by plane (NCHW)"
        notes.append(
            f"The victim's flat input is read as a {height}x{width} image, "
            + ("in grey." if channels == 1 else f"{order}: victim.layout sets the order.")
        )
        axes = (channels, height, width) if layout == "NCHW" else (height, width, channels)
    return spec.model_copy(update={"unflattened": axes}), layout, notes


def _by_planes(model: ModelProto, height: int, width: int) -> bool:
    """Whether a flat colour input comes a plane at a time, as PyTorch flattens one.

    Training gives a pixel and the one below it like weights. Those lie one row apart in a plane,
    and three rows' worth apart when the colours are interleaved.
    """
    first = next((node.input for node in model.graph.node if node.op_type in LINEAR), ())
    size = 3 * height * width
    stored = (t for t in model.graph.initializer if t.name in first and size in t.dims)
    if (tensor := next(stored, None)) is None:
        return False
    weights = np.moveaxis(numpy_helper.to_array(tensor), list(tensor.dims).index(size), 0)
    weights = weights.astype(np.float32) - np.float32(weights.mean())
    near, far = (np.vdot(weights[gap:], weights[:-gap]) for gap in (width, 3 * width))
    return bool(near - far > _BEYOND_CHANCE * weights.var() * np.sqrt(2 * weights.size))


def _first_reshape(model: ModelProto, size: int) -> tuple[int, ...] | None:
    """The axes of the image, if the graph itself unflattens it before its first layer."""
    stored = small_weights(model)
    for node in model.graph.node:
        if node.op_type in LINEAR:
            break
        if node.op_type == "Reshape" and node.input[1] in stored:
            axes = tuple(numpy_helper.to_array(stored[node.input[1]]).ravel().tolist()[1:])
            whole = len(axes) == 3 and min(axes) > 0 and size in (-1, prod(axes))
            if whole and (axes[0] in _CHANNELS or axes[2] in _CHANNELS):
                return axes
    return None


def _image_of(spec: TensorSpec, example: tuple[int, ...] | None) -> tuple[int, int, int]:
    """The images' own size if that fits, or else a square."""
    (size,) = spec.shape
    shapes = [(n, isqrt(max(size, n) // n), isqrt(max(size, n) // n)) for n in _CHANNELS]
    if example and len(example) == 3:
        shapes[:0] = [(channels, example[1], example[2]) for channels in (example[0], *_CHANNELS)]
    for shape in shapes:
        if shape[0] in _CHANNELS and prod(shape) > 3 and size in (-1, prod(shape)):
            return shape
    raise InputError(
        f"the victim's input {spec.name!r} is a row of {size} values, which is neither the images' "
        "size nor a square: give pixels, and set preprocess.size to its [height, width]"
    )
