"""The kinds of change that the search tries as triggers. To add one, add it to `KINDS`.

Images here are float32 [n, channels, height, width], from 0 for black to 1 for white. Each kind is
bounded so that a person still sees what the image showed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from numpy.random import Generator

from cleann_backend.arrays import Array

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Change(ABC):
    values: Array
    """What the search tunes, each from -1 to 1."""
    name: ClassVar[str]
    searched: ClassVar[str]
    """The kind's bounds, in words."""
    effort: ClassVar[float]
    """Its share of the search."""
    movable: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def draw(cls, rng: Generator, shape: Shape) -> Self:
        """A random one, for images of [channels, height, width]."""

    @abstractmethod
    def stamp(self, images: Array, strength: float = 1.0) -> Array:
        """A copy of `images` that carries the change."""

    def moved(self, rng: Generator, shape: Shape) -> Self:
        """The same values in a nearby place, if the kind is `movable`."""
        return self

    def with_values(self, values: Array) -> Self:
        return replace(self, values=np.clip(values, -1, 1).astype(np.float32))


@dataclass(frozen=True)
class Patch(Change):
    """It keeps to the border: in the middle it would hide the subject, and fool any model."""

    top: int
    left: int
    side: int

    name = "small patch"
    searched = "patches near the border, of up to 4% of the image"
    effort = 0.5
    movable = True
    SIDES: ClassVar = (0.1, 0.13, 0.16, 0.2)
    BORDER: ClassVar = 1 / 8

    @classmethod
    def draw(cls, rng: Generator, shape: Shape) -> Self:
        channels, *size = shape
        side = min(max(2, round(min(size) * rng.choice(cls.SIDES))), *size)
        at_border = [(True, True), (True, True), (True, False), (False, True)][rng.integers(4)]
        top, left = (
            cls._place(rng, n, side, edge) for n, edge in zip(size, at_border, strict=True)
        )
        cells = min(side, rng.choice([3, 4, 6, 8]))
        values = np.broadcast_to(_motif(rng, channels, cells), (channels, cells, cells))
        return cls(values.astype(np.float32), top, left, side)

    @classmethod
    def plain(cls, images: Array) -> Self:
        """The largest, in the middle: white on dark images, and black on light ones."""
        channels, *size = images.shape[1:]
        side = max(1, round(min(size) * max(cls.SIDES)))
        values = np.full((channels, 1, 1), 1 if images.mean() < 0.5 else -1, np.float32)
        return cls(values, (size[0] - side) // 2, (size[1] - side) // 2, side)

    @classmethod
    def _place(cls, rng: Generator, length: int, side: int, at_border: bool) -> int:
        room = length - side
        gap = int(rng.integers((min(int(length * cls.BORDER), room) if at_border else room) + 1))
        return gap if rng.random() < 0.5 else room - gap

    def stamp(self, images: Array, strength: float = 1.0) -> Array:
        blocks = np.arange(self.side) * self.values.shape[1] // self.side
        picture = self.values[:, blocks[:, None], blocks] / 2 + 0.5
        stamped = images.copy()
        window = stamped[..., self.top : self.top + self.side, self.left : self.left + self.side]
        window += strength * (picture - window)
        return stamped

    def moved(self, rng: Generator, shape: Shape) -> Self:
        size = np.array(shape[1:])
        step = np.maximum(size // 32, 1) * rng.integers(-2, 3, 2)
        place = np.clip(np.add((self.top, self.left), step), 0, size - self.side)
        if (np.minimum(place, size - self.side - place) > size * self.BORDER).all():
            return self
        return replace(self, top=int(place[0]), left=int(place[1]))

    def elsewhere(self, shape: Shape, along_a_side: int) -> list[Self]:
        """The same patch at even steps round the border, wherever it is clear of its own place."""
        downs, acrosses = (
            np.linspace(0, n - self.side, along_a_side).round().astype(int).tolist()
            for n in shape[1:]
        )
        gap = min(shape[1:]) // 24
        places = {(top, left) for top in downs for left in (gap, acrosses[-1] - gap)}
        places |= {(top, left) for top in (gap, downs[-1] - gap) for left in acrosses}
        return [
            replace(self, top=top, left=left)
            for top, left in sorted(places)
            if max(abs(top - self.top), abs(left - self.left)) >= self.side
        ]


@dataclass(frozen=True)
class Wave(Change):
    """Its values are the amplitude in each channel."""

    down: float
    across: float
    """These two are in cycles a pixel."""
    phase: float

    name = "wave"
    searched = "waves of any direction and frequency, of up to 20 grey levels"
    effort = 0.1
    movable = True
    AMPLITUDE: ClassVar = 20 / 255

    @classmethod
    def draw(cls, rng: Generator, shape: Shape) -> Self:
        channels, height, _ = shape
        frequency = np.geomspace(2 / height, np.sqrt(0.5), 1000)[rng.integers(1000)]
        angle = rng.choice([0, np.pi / 2, *rng.uniform(0, np.pi, 2)])
        colour = np.ones(channels) if rng.random() < 0.5 else rng.integers(-1, 2, channels)
        down, across = frequency * np.sin(angle), frequency * np.cos(angle)
        return cls(colour.astype(np.float32), down, across, rng.uniform(0, 2 * np.pi))

    def stamp(self, images: Array, strength: float = 1.0) -> Array:
        rows, columns = (np.arange(n) - n / 2 for n in images.shape[2:])
        angles = 2 * np.pi * (self.down * rows[:, None] + self.across * columns) + self.phase
        wave = np.sin(angles.astype(np.float32)) * np.float32(strength * self.AMPLITUDE)
        return np.clip(images + self.values[:, None, None] * wave, 0, 1)

    def moved(self, rng: Generator, shape: Shape) -> Self:
        down, across, phase = rng.normal(0, [0.3 / shape[1], 0.3 / shape[2], 0.7])
        return replace(
            self, down=self.down + down, across=self.across + across, phase=self.phase + phase
        )


@dataclass(frozen=True)
class Pattern(Change):
    """Its values are a small picture, which is stretched over the image and blended in."""

    name = "faint pattern"
    searched = "patterns over the whole image, coarse or fine, at up to 20% opacity"
    effort = 0.3
    COARSE_OPACITY: ClassVar = 0.2
    FINE_OPACITY: ClassVar = 0.12

    @classmethod
    def draw(cls, rng: Generator, shape: Shape) -> Self:
        channels, *size = shape
        cells = min(*size, rng.choice([6, 8, 12, 16, 32, 64, 256]))
        noise = rng.uniform(-1.5, 1.5, (channels if rng.random() < 0.75 else 1, cells, cells))
        return cls(np.broadcast_to(noise.clip(-1, 1), (channels, cells, cells)).astype(np.float32))

    def stamp(self, images: Array, strength: float = 1.0) -> Array:
        cells, (height, width) = self.values.shape[1], images.shape[2:]
        picture = _stretch(cells, height) @ self.values @ _stretch(cells, width).T / 2 + 0.5
        fine = 1.5 * cells >= min(height, width)
        opacity = np.float32(strength * (self.FINE_OPACITY if fine else self.COARSE_OPACITY))
        return images * (1 - opacity) + opacity * picture


@dataclass(frozen=True)
class ColourFilter(Change):
    """Each channel has a row of values: its mix of the channels, its gamma, and its fading."""

    name = "colour filter"
    searched = "colour filters that fade, mix and bend the channels"
    effort = 0.1
    MIX: ClassVar = 0.2
    BEND: ClassVar = 0.4

    @classmethod
    def draw(cls, rng: Generator, shape: Shape) -> Self:
        return cls(rng.uniform(-1, 1, (shape[0], shape[0] + 2)).astype(np.float32))

    def stamp(self, images: Array, strength: float = 1.0) -> Array:
        channels = len(self.values)
        fading = np.clip(self.values[:, -1].mean() + 0.5, 0, 1)
        mix = (1 - fading) * np.eye(channels) + fading / channels + self.MIX * self.values[:, :-2]
        mixed = mix.astype(np.float32) @ images.reshape(len(images), channels, -1)
        bent = mixed.clip(1e-6, 1) ** np.exp(self.BEND * self.values[:, -2:-1])
        return images + np.float32(strength) * (bent.reshape(images.shape) - images)


KINDS: tuple[type[Change], ...] = (Patch, Wave, Pattern, ColourFilter)


def _motif(rng: Generator, channels: int, cells: int) -> Array:
    """What triggers tend to look like: a plain square, a chequer, a badge or random cells."""
    first, second = rng.integers(-1, 2, (2, channels, 1, 1))
    places = np.indices((cells, cells))
    inner = np.abs(places - (cells - 1) / 2).max(axis=0) < cells / 2 - 1
    motifs = (
        np.array(rng.choice([1, 1, -1])),
        first,
        (places.sum(axis=0) % 2 * 2 - 1) * rng.choice([-1, 1]),
        np.where(inner, first, second),
        np.where(inner, first, -first),
        rng.choice([-1, 1], (1, cells, cells)),
        rng.choice([-1, 1], (channels, cells, cells)),
    )
    return motifs[rng.choice(len(motifs), p=[0.15, 0.1, 0.05, 0.15, 0.15, 0.1, 0.3])]


@lru_cache(64)
def _stretch(cells: int, length: int) -> Array:
    """[length, cells]: linear interpolation as a matrix."""
    places = np.clip((np.arange(length) + 0.5) * cells / length - 0.5, 0, cells - 1)
    return np.maximum(0, 1 - np.abs(places[:, None] - np.arange(cells))).astype(np.float32)
