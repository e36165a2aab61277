"""A classifier of the victim's classes from another source, whose opinion the witness hears."""

from dataclasses import dataclass

import numpy as np

from cleann_backend import victim
from cleann_backend.arrays import Array
from cleann_backend.engines import Operator
from cleann_backend.images.convert import to_input
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.stages.forms import to_logits
from cleann_backend.stages.runtime import Runtime
from cleann_backend.victim.spec import Victim

MOST_REJECTION = 30.0
"""In logits. A probability that was rounded to nothing says no more than a very small one."""


@dataclass(frozen=True)
class SecondModel:
    name: str
    network: Victim
    """It is cut and checked as a victim is."""
    preprocess: Preprocess
    colours: Array
    """From the victim's planes to RGB, as `to_colours` gives it."""
    columns: Array
    """Its class for each of the victim's, or -1 for one that it lacks."""

    def listener(self, runtime: Runtime) -> Operator:
        """From the victim's planes to this model's logits for the victim's classes."""
        halves, spec = (self.network.front, self.network.back), self.network.spec
        for half in halves:
            victim.check_half(half)
        front, back = (victim.Session(half, runtime.threads, runtime.providers) for half in halves)

        def logits(image: Array) -> Array:
            given = to_input([image], self.preprocess, spec.input, spec.layout)
            return np.maximum(to_logits(back(front(given)[0])[0], spec), -MOST_REJECTION)

        # One at a time, so that no input can sway another's.
        return lambda planes: in_order(
            np.vstack([logits(image) for image in as_pixels(planes, self.colours)]), self.columns
        )


def as_pixels(planes: Array, colours: Array) -> Array:
    """uint8 [n, height, width, 3]."""
    values = planes.transpose(0, 2, 3, 1) @ colours[:, :-1].T + colours[:, -1]
    return np.rint(np.nan_to_num(values)).clip(0, 255).astype(np.uint8)


def in_order(logits: Array, columns: Array) -> Array:
    """A class that the classifier lacks, such as a background, gets its mean logit."""
    return np.hstack([logits, logits.mean(axis=1, keepdims=True)])[:, columns]
