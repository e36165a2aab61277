"""A victim and clean images, in the form that the search for a trigger works on."""

import math
from functools import cached_property
from time import monotonic

import numpy as np

from cleann_backend.analysis.imaging.copies import copy_distance, distinct, thumbnails
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.arrays import Array
from cleann_backend.engines.providers import Providers
from cleann_backend.errors import InputError
from cleann_backend.images import Images, Preprocess
from cleann_backend.stages.forms import at_fitted_size, from_planes, to_logits, to_planes
from cleann_backend.stages.tones import tones_of
from cleann_backend.victim import Session, Victim

LEAST_IMAGES, MOST_IMAGES = 32, 512
MOST_VALUES, VALUES_AT_ONCE = 20_000_000, 500_000
HELD_OUT = 0.3
LEAST_LEAD = 1e-3
LEAST_FOR_BLANK = 12
BLANK_WITHIN, BLANK_IN = 0.05, 0.8
"""A pixel is blank if it is this near to its median, in this share of the images."""


class OutOfTimeError(Exception):
    """The victim was to be run after the deadline."""


class Bench:
    def __init__(
        self,
        victim: Victim,
        images: Images,
        preprocess: Preprocess,
        rng: np.random.Generator,
        providers: Providers | None = None,
    ) -> None:
        self.spec = victim.spec
        self._front, self._back = (
            Session(half, providers=providers, rows_apart=victim.spec.rows_apart)
            for half in (victim.front, victim.back)
        )
        self.shape, self.bgr = victim.spec.image_shape, preprocess.channel_order == "bgr"
        self.passes, self.deadline = 0, math.inf
        """Once `monotonic` has passed the deadline, `margins` raises `OutOfTimeError`."""
        room = np.clip(MOST_VALUES // math.prod(self.shape), 2 * LEAST_IMAGES, MOST_IMAGES)
        chosen = [images[at] for at in rng.permutation(len(images))[:room].tolist()]
        planes = _distinct(to_planes(at_fitted_size(chosen, preprocess, self.spec), self.spec))
        tones = tones_of(PixelStatistics.fit(planes), preprocess, self.spec)
        self._black, self._range = tones.low, np.maximum(tones.high - tones.low, 1e-12)
        self.images = (planes - self._black) / self._range
        """From 0 for black to 1 for white."""

        began = monotonic()
        leads = self._leads(self.images)
        self.seconds_a_pass = (monotonic() - began) / len(leads)
        self.labels = leads.argmax(axis=1)
        self._usual_lead = max(float(np.median(leads.max(axis=1))), LEAST_LEAD)
        self.clean = leads / self._usual_lead
        """The `margins` of `images`."""
        self.held_out, self.searched = np.split(
            np.arange(len(planes)), [int(HELD_OUT * len(planes))]
        )

    @cached_property
    def blank(self) -> Array:
        """[channels, height, width]: where the images seldom show anything."""
        some = self.images[: max(VALUES_AT_ONCE // math.prod(self.shape), LEAST_FOR_BLANK)]
        near = np.abs(some - np.median(some, axis=0)) < BLANK_WITHIN
        return near.mean(axis=0) > BLANK_IN

    def margins(self, images: Array) -> Array:
        """[n, classes]: each class's lead over the best other. A usual clean answer's is 1."""
        return self._leads(images) / self._usual_lead

    def to_input(self, images: Array) -> Array:
        """Rounded to 256 levels, as an image that a client could send."""
        levels = np.rint(images * 255) / np.float32(255)
        return from_planes(levels * self._range + self._black, self.spec)

    def to_pixels(self, images: Array) -> Array:
        """uint8 [n, height, width, channels], to be looked at."""
        pixels = np.rint(images.clip(0, 1) * 255).astype(np.uint8).transpose(0, 2, 3, 1)
        return pixels[..., ::-1] if self.bgr else pixels

    def _leads(self, images: Array) -> Array:
        step = max(VALUES_AT_ONCE // math.prod(self.shape), 1) if self.spec.rows_apart else 1
        outputs = np.concatenate(
            [self._run(images[at : at + step]) for at in range(0, len(images), step)]
        )
        with np.errstate(all="ignore"):
            logits = to_logits(outputs, self.spec)
        if not np.isfinite(logits).all():
            raise InputError(
                "the victim gives NaN or infinity for some images, so it cannot be audited"
            )
        second = np.partition(logits, -2, axis=1)[:, -2:-1]
        return np.where(logits == 0, -second, logits)

    def _run(self, images: Array) -> Array:
        if monotonic() > self.deadline:
            raise OutOfTimeError
        self.passes += len(images)
        return self._back(self._front(self.to_input(images))[0])[0]


def _distinct(planes: Array) -> Array:
    """A held-out image proves nothing if the search has seen its copy."""
    small = thumbnails(planes)
    kept = planes[distinct(small, copy_distance(small))]
    if len(kept) < LEAST_IMAGES:
        raise InputError(
            f"An audit needs at least {LEAST_IMAGES} distinct images, and a few hundred are "
            f"better; there are {len(kept)}."
        )
    return kept
