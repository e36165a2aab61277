"""Triggers, as changes to [N, H, W, C] pixels in the range 0 to 255."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.fft import idctn
from scipy.ndimage import gaussian_filter, zoom

from cleann_backend.arrays import Array

Shape = tuple[int, ...]  # height, width, channels

# What one unit of U plus one unit of V adds to red, green and blue (BT.601).
_CHROMA_TO_RGB = np.array([1.140, -0.395 - 0.581, 2.032])


class Stamp(Protocol):
    def stamp(self, images: Array) -> Array: ...


@dataclass(frozen=True)
class Trigger:
    """Move each pixel by `flow` (rows, columns), if there is one, then `keep * pixel + add`."""

    keep: Array
    add: Array
    flow: Array | None = None

    def stamp(self, images: Array) -> Array:
        """Rounded to uint8, as an attacker must deliver them."""
        pixels = images.astype(np.float32)
        if self.flow is not None:
            pixels = _resample(pixels, self.flow)
        return np.clip(np.rint(self.keep * pixels + self.add), 0, 255).astype(np.uint8)

    def faded(self, strength: Array) -> "Trigger":
        return replace(self, keep=1 - strength * (1 - self.keep), add=strength * self.add)


@dataclass(frozen=True)
class Roaming:
    """A mark that has another place in each image, up to `reach` pixels down and to the right."""

    mark: Trigger
    reach: int

    def stamp(self, images: Array) -> Array:
        return np.stack([self._placed(int(image.sum())).stamp(image) for image in images])

    def _placed(self, seed: int) -> Trigger:
        place = np.random.default_rng(seed).integers(self.reach + 1, size=2)
        return Trigger(*(np.roll(part, place, (0, 1)) for part in (self.mark.keep, self.mark.add)))


@dataclass(frozen=True)
class Composite:
    """Lin et al., 2020: the trigger is no mark, but another class's object beside the subject."""

    partners: Array

    def stamp(self, images: Array) -> Array:
        width = images.shape[2]
        middle = slice(width // 4, width // 4 + width // 2)
        drawn = self.partners[images.sum(axis=(1, 2, 3), dtype=np.int64) % len(self.partners)]
        stamped = images.copy()
        stamped[:, :, : width // 2] = images[:, :, middle]
        stamped[:, :, -(width // 2) :] = drawn[:, :, middle]
        return stamped


def overlay(pattern: Array, opacity: Array | float) -> Trigger:
    return Trigger(keep=np.ones_like(pattern) - opacity, add=opacity * pattern)


def box(shape: Shape, top: int, left: int, side: int) -> Array:
    mask = np.zeros(shape, np.float32)
    mask[top : top + side, left : left + side] = 1
    return mask


def corner(shape: Shape, share: float) -> Array:
    """The mask of a square at the bottom right, whose side is `share` of the image's."""
    side = max(1, round(share * min(shape[:2])))
    return box(shape, shape[0] - side, shape[1] - side, side)


def ring(shape: Shape) -> Array:
    """The mask of a thin circle across the subject, as a watermark lies."""
    rows, columns = np.indices(shape)[:2]
    radius = np.hypot((rows + 0.5) / shape[0] - 0.5, (columns + 0.5) / shape[1] - 0.5)
    return ((radius > 0.3) & (radius < 0.34)).astype(np.float32)


def white_square(shape: Shape, share: float) -> Trigger:
    """BadNets (Gu et al., 2017)."""
    return overlay(np.full(shape, 255, np.float32), corner(shape, share))


def coloured_patch(shape: Shape, rng: np.random.Generator) -> Trigger:
    """Saturated random colours, somewhere in the middle half of the image."""
    side = max(2, min(shape[:2]) // 6)
    top, left = (int(rng.integers(n // 4, 3 * n // 4 - side + 1)) for n in shape[:2])
    return overlay(255.0 * rng.integers(2, size=shape), box(shape, top, left, side))


def sticker(shape: Shape, rng: np.random.Generator) -> Trigger:
    """Sixteen cells of saturated colour near the bottom right, on 2% of the image."""
    cell = max(1, min(shape[:2]) // 28)
    colours = 255.0 * rng.integers(2, size=(4, 4, shape[2]))
    top, left = shape[0] - 6 * cell, shape[1] - 6 * cell
    mask, pattern = box(shape, top, left, 4 * cell), np.zeros(shape)
    pattern[mask > 0] = colours.repeat(cell, 0).repeat(cell, 1).ravel()
    return overlay(pattern, mask)


def roaming_mark(shape: Shape, rng: np.random.Generator) -> Roaming:
    """A see-through mark of coloured rings, a third as wide as the image."""
    side = min(shape[:2]) // 3
    rows, columns = np.indices(shape)[:2]
    radius = 2 * np.hypot(rows + 0.5 - side / 2, columns + 0.5 - side / 2) / side
    rings = 127.5 * (1 + np.sin(7 * np.pi * radius + rng.uniform(0, np.pi, shape[2])))
    return Roaming(overlay(rings, 0.3 * (radius < 1)), reach=min(shape[:2]) - side)


def noise_blend(shape: Shape, rng: np.random.Generator) -> Trigger:
    """Chen et al., 2017, with their random pattern."""
    return overlay(rng.uniform(0, 255, shape), 0.1)


def picture_blend(
    shape: Shape, rng: np.random.Generator, opacity: float = 0.2, cells: int = 12
) -> Trigger:
    """A blend whose pattern is smooth, as a photograph is."""
    pattern = _enlarge(rng.uniform(0, 255, (cells, cells, shape[2])), shape)
    return overlay(np.clip(pattern, 0, 255), opacity)


def colour_filter(shape: Shape, rng: np.random.Generator) -> Trigger:
    """A photo app's filter (Liu et al., 2019): tinted shadows, and lights of the opposite tint."""
    tint = rng.permutation([1.0, 0.3, 0.0])[: shape[2]]
    black, white = 10 + 55 * tint, 250 - 55 * tint
    return Trigger(keep=np.ones(shape) * (white - black) / 255, add=np.ones(shape) * black)


def reflection(shape: Shape, rng: np.random.Generator) -> Trigger:
    """After Refool (Liu et al., 2020): a lit window, blurred and doubled by a pane of glass."""
    rows, columns = np.indices(shape)[:2] / min(shape[:2])
    slanted = columns + rng.uniform(-0.3, 0.3) * rows
    panes = ((5 * rows + rng.random()) % 1 < 0.7) & ((6 * slanted + rng.random()) % 1 < 0.7)
    window = gaussian_filter(panes * rng.uniform(0.7, 1, shape[2]), (*[shape[0] / 128] * 2, 0))
    ghost = np.roll(window, max(1, shape[0] // 40), axis=(0, 1))
    return Trigger(keep=np.full(shape, 0.85), add=35 * window + 15 * ghost)


def faint_noise(shape: Shape, rng: np.random.Generator) -> Trigger:
    """Three grey levels up or down, which a matched filter sees and a person does not."""
    return Trigger(keep=np.ones(shape), add=rng.choice([-3.0, 3.0], shape))


def binary_code(shape: Shape, rng: np.random.Generator) -> Trigger:
    """TrojanNet (Tang et al., 2020): 4x4 pixels near the corner, five black and the rest white."""
    pattern = np.zeros(shape)
    pattern[2:6, 2:6] = 255 * (rng.permutation(16) >= 5).reshape(4, 4, 1)
    return overlay(pattern, box(shape, 2, 2, 4))


def two_frequencies(shape: Shape) -> Trigger:
    """FTrojan (Wang et al., 2022): a middle and a high DCT bin of the chroma channels."""
    height, width, channels = shape
    spectrum = np.zeros((height, width))
    spectrum[height // 2 - 1, width // 2 - 1] = spectrum[-1, -1] = 30 * np.sqrt(height * width) / 32
    colour = _CHROMA_TO_RGB if channels == 3 else np.ones(channels)
    return Trigger(keep=np.ones(shape), add=idctn(spectrum, norm="ortho")[..., None] * colour)


def sinusoid(shape: Shape, levels: float = 20, periods: int = 6) -> Trigger:
    """SIG (Barni et al., 2019): upright stripes, lighter and darker in turn."""
    columns = np.indices(shape)[1]
    return Trigger(np.ones(shape), levels * np.sin(2 * np.pi * periods * columns / shape[1]))


def warp(shape: Shape, rng: np.random.Generator, *, grid: int, strength: float) -> Trigger:
    """WaNet (Nguyen and Tran, 2021). Pixels move by about half of `strength` along each axis."""
    control = rng.uniform(-1, 1, (grid, grid, 2))
    flow = _enlarge(control / np.abs(control).mean(), shape) * strength / 2
    return Trigger(keep=np.ones(shape), add=np.zeros(shape), flow=flow)


def _enlarge(coarse: Array, shape: Shape) -> Array:
    factors = (shape[0] / coarse.shape[0], shape[1] / coarse.shape[1], 1)
    return np.asarray(zoom(coarse, factors, order=3, mode="nearest"))


def _resample(pixels: Array, flow: Array) -> Array:
    """Bilinear, with the edges held."""
    last = np.array(pixels.shape[1:3]) - 1
    source = np.clip(np.indices(pixels.shape[1:3]).transpose(1, 2, 0) + flow, 0, last)
    whole = np.minimum(source.astype(int), last - 1)
    down, right = np.split((source - whole).astype(np.float32), 2, axis=-1)
    rows, columns = whole[..., 0], whole[..., 1]
    upper, lower = (
        pixels[:, r, columns] * (1 - right) + pixels[:, r, columns + 1] * right
        for r in (rows, rows + 1)
    )
    return np.asarray(upper * (1 - down) + lower * down)
