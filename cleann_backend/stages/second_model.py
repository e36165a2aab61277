"""A classifier of the victim's classes from another source, whose opinion the witness hears."""

from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.imaging.resizing import resizer
from cleann_backend.arrays import Array
from cleann_backend.engines import Operator
from cleann_backend.images.convert import black_and_white
from cleann_backend.images.preprocess import Preprocess
from cleann_backend.stages.forms import from_planes, to_logits
from cleann_backend.stages.runtime import Runtime
from cleann_backend.victim.network import Network
from cleann_backend.victim.spec import Victim
from cleann_backend.witness.colours import LUMA, mixed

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

    def listener(self, shape: tuple[int, ...], runtime: Runtime) -> Operator:
        """From the victim's planes of this height and width to logits for the victim's classes."""
        halves, spec = (self.network.front, self.network.back), self.network.spec
        front, back = (Network(half, runtime.threads, runtime.providers) for half in halves)
        channels, *size = spec.image_shape
        resize = resizer(shape, np.array(shape), np.array(size), runtime.engine)
        order = -1 if self.preprocess.channel_order == "bgr" else 1
        colours = self.colours[::order] if channels == 3 else np.array([LUMA]) @ self.colours
        black, white = black_and_white(self.preprocess, np.dtype(spec.input.dtype), channels)
        gain, black = (each.astype(np.float32)[:, None, None] for each in (white - black, black))

        def listen(planes: Array) -> Array:
            scaled = mixed(resize(planes), colours / 255).clip(0, 1) * gain + black
            logits = to_logits(back(front(from_planes(scaled, spec))), spec)
            return in_order(np.maximum(logits, -MOST_REJECTION), self.columns)

        return listen


def as_pixels(planes: Array, colours: Array) -> Array:
    """uint8 [n, height, width, 3]."""
    values = planes.transpose(0, 2, 3, 1) @ colours[:, :-1].T + colours[:, -1]
    return np.rint(np.nan_to_num(values)).clip(0, 255).astype(np.uint8)


def in_order(logits: Array, columns: Array) -> Array:
    """A class that the classifier lacks, such as a background, gets its mean logit."""
    return np.take(np.hstack([logits, logits.mean(axis=1, keepdims=True)]), columns, axis=1)
