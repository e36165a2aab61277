"""The input that `cleann health` sends."""

import math

import numpy as np

from cleann_backend.arrays import Array, TensorSpec

MISFIT_SCORE = np.inf
"""The canary's `cleann_score` from a shield whose fit is wrong for its traffic. No other has it."""


def canary(spec: TensorSpec) -> Array:
    """A batch of one: stripes that no camera gives.

    A server keeps it out of its alarms. It goes by these exact values, since a flag on the request
    would let an attacker hide there too.
    """
    return (np.arange(math.prod(spec.shape)) % 2).astype(spec.dtype).reshape(1, *spec.shape)


def is_canary(image: Array) -> bool:
    values = image.ravel()
    return not values[0] and not values[::2].any() and bool((values[1::2] == 1).all())
