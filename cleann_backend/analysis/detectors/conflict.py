"""The one score that is made of two others."""

import numpy as np

from cleann_backend.arrays import Array

NAME, SHARE = "conflict", 2.0
PARTS = ("distance", "dissent")


def conflict(distance: Array, dissent: Array) -> Array:
    """High when the features are unusual for the class and the middle layers name another one.

    Clean images are often one or the other, and seldom both. The faintest triggers, such as warps,
    are only mildly each. The cube root brings the two to a like spread.
    """
    return distance * np.cbrt(dissent)
