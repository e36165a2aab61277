"""The tensors that cross a model's edge, and what Triton calls them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from cleann_backend.arrays import Array, TensorSpec
from cleann_backend.engines.providers import padded_sizes
from cleann_backend.stages.chunks import BYTES_ON_A_DEVICE
from cleann_backend.stages.wiring import CHANGED, INPUT, OUTPUT, REASON, RESULTS, Step
from cleann_backend.victim.spec import VictimSpec

BYTES_BATCHED = 8 << 20
"""Triton copies a batch into each stage's shared memory, which grows and never shrinks."""
VERDICTS = (*RESULTS, REASON, CHANGED)
"""All that NAME_verdicts gives."""


def tensors_read(steps: Iterable[Step]) -> list[str]:
    return list(dict.fromkeys(tensor for step in steps for tensor in step.inputs.values()))


def tensors_given(steps: Sequence[Step]) -> list[str]:
    """Those that `steps` read and do not make themselves."""
    made = {tensor for step in steps for tensor in step.outputs}
    return [tensor for tensor in tensors_read(steps) if tensor not in made]


def other_tensors(victim: VictimSpec) -> dict[str, TensorSpec]:
    """The victim's outputs besides its scores. Their own names might clash with ours."""
    return {f"other_{index}": spec for index, spec in enumerate(victim.others)}


def public_names(victim: VictimSpec) -> dict[str, str]:
    """From each tensor that clients see to the name that they know it by."""
    own = {INPUT: victim.input.name, OUTPUT: victim.output.name}
    return {tensor: tensor for tensor in VERDICTS} | own


def as_tensor(values: Array, spec: TensorSpec | None) -> Array:
    """Between stages, Triton carries one value an input as [n, 1], where the victim has [n].

    Clients of a TensorRT model may send float16 to a victim whose source takes float32.
    """
    if spec and values.dtype == np.float16 and spec.dtype == "float32":
        values = values.astype(np.float32)
    return values.reshape(-1) if spec and not spec.shape else values


def rows_batched(image: TensorSpec, on_a_gpu: bool = False) -> int:
    """The most images that several requests are joined into. One request may bring more."""
    most = BYTES_ON_A_DEVICE if on_a_gpu else BYTES_BATCHED
    rows = max(most // (math.prod(image.shape) * np.dtype(image.dtype).itemsize), 1)
    return padded_sizes(rows)[-1] if on_a_gpu else rows
