"""Read an image encoder as warily as a victim, without asking that it be a classifier."""

from dataclasses import dataclass
from math import prod
from os import PathLike

import numpy as np

from cleann_backend.arrays import Arrays, TensorSpec
from cleann_backend.errors import InputError
from cleann_backend.victim.cutting.batching import free_batch
from cleann_backend.victim.graphs import declared_shape, with_input_shape, with_outputs
from cleann_backend.victim.load import VictimGraph, load_victim
from cleann_backend.victim.safety.sandbox import run_trial
from cleann_backend.victim.safety.validity import malformed_as_input_error
from cleann_backend.victim.session import Session
from cleann_backend.victim.spec import Layout

_PROBE_SAMPLES = 3


@dataclass(frozen=True)
class Encoder:
    model: bytes
    """Self-contained, with one output. It passes `check_half`, and a `Session` takes any batch."""
    input: TensorSpec
    output: TensorSpec
    layout: Layout


def load_encoder(
    path: str | PathLike[str], size: tuple[int, int] = (224, 224), output: str | None = None
) -> Encoder:
    """`size` is for a graph that leaves its height and width free.

    Without `output`, the float output with the fewest values is kept: the pooled one.
    """
    try:
        with malformed_as_input_error():
            return _encoder(load_victim(path), size, output)
    except InputError as error:
        raise InputError(f"the encoder {path}, checked as a victim is: {error}") from error


def _encoder(graph: VictimGraph, size: tuple[int, int], name: str | None) -> Encoder:
    usual = (3, *size) if graph.layout == "NCHW" else (*size, 3)
    if len(graph.input.shape) != len(usual):
        raise InputError("it must take a batch of images: [N, C, H, W] or [N, H, W, C]")
    shape = tuple(own if own > 0 else n for own, n in zip(graph.input.shape, usual, strict=True))
    rows = max(declared_shape(graph.model.graph.input[0])[0], 1)
    model = with_input_shape(graph.model, (rows, *shape))
    if -1 in graph.input.shape:
        run_trial(model)
    noise = np.random.default_rng(0).random((max(rows, _PROBE_SAMPLES), *shape))
    trial = (noise * 255 if graph.input.dtype == "uint8" else noise).astype(graph.input.dtype)
    outputs = [value.name for value in model.graph.output]
    values = Session(model.SerializeToString(), threads=1)(trial[:rows])
    name = _choose(dict(zip(outputs, values, strict=True)), rows, name)
    model = with_outputs(model, [name])
    (expected,) = Session(model.SerializeToString(), threads=1)(trial)
    return Encoder(
        free_batch(model, trial, expected).SerializeToString(),
        graph.input.model_copy(update={"shape": shape}),
        TensorSpec(name=name, dtype=expected.dtype.name, shape=expected.shape[1:]),
        graph.layout,
    )


def _choose(results: Arrays, rows: int, name: str | None) -> str:
    widths = {
        key: prod(value.shape[1:])
        for key, value in results.items()
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.shape[:1] == (rows,)
    }
    usable = [key for key, width in widths.items() if width > 1 and name in (None, key)]
    if not usable:
        wanted = "no output" if name is None else f"no output {name!r}"
        raise InputError(f"it has {wanted} of float features; its outputs are {list(results)}")
    return min(usable, key=widths.__getitem__)
