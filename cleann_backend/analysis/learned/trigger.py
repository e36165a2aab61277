"""A trigger as `pixel' = keep * pixel + add`: learned from images that carry it, and undone."""

from dataclasses import dataclass

import numpy as np

from cleann_backend.analysis.imaging.filters import blur, inpaint
from cleann_backend.analysis.imaging.pixels import PixelStatistics, gamuts_of
from cleann_backend.arrays import Array

SHARED_BY = 0.8
OPAQUE = 0.4
"""Where a trigger keeps less than this of what it keeps elsewhere, the pixel is lost."""
DETAIL = 1 / 32
"""What a blur of this share of the image's side takes away."""
ANY_CLASS = -1
"""The target of a trigger that sends each class to a different one."""


def aims_at(targets: Array | int, labels: Array | int) -> Array:
    return np.logical_or(np.equal(targets, ANY_CLASS), np.equal(targets, labels))


@dataclass(frozen=True)
class Trigger:
    target: int
    keep: Array
    """[1 or channels, height, width]; 0 where the trigger replaces the pixel."""
    add: Array
    """[channels, height, width]."""

    def stamp(self, images: Array) -> Array:
        return self.keep * images + self.add

    def undo(self, images: Array, pixels: PixelStatistics) -> Array:
        lost = self.keep == 0
        unblended = pixels.clip((images - self.add) / np.where(lost, np.float32(1), self.keep))
        return inpaint(unblended, lost, pixels.mean)


def candidate_triggers(images: Array, target: int, pixels: PixelStatistics) -> list[Trigger]:
    """Two readings of how `images` differ from clean ones, in mean and in spread.

    The first is a sticker alone. The second also takes every other difference for a blend, which
    is wrong when the backdoor serves one source class: the images then share a subject too.
    """
    middle, hush = np.median(images, axis=0), 0.01 * pixels.range
    lost = _lost_pixels(images, middle, pixels, hush)
    kept = ((images.std(axis=0) + hush) / (pixels.spread + hush)).mean(axis=0, keepdims=True)
    blend = np.where(lost, 0, np.clip(kept, OPAQUE / 2, 1)).astype(np.float32)
    added = np.where(lost, middle, images.mean(axis=0) - blend * pixels.mean)
    return [
        Trigger(target, (~lost).astype(np.float32), middle * lost),
        Trigger(target, blend, added),
    ]


def steadied(blend: Trigger, images: Array, pixels: PixelStatistics) -> Trigger:
    """The same blend, read for photographs, whose subjects may lie anywhere.

    A mean keeps a ghost of every edge, and undoing it adds a texture of its own. Most photographs
    are smooth at any one spot, so the median of their detail is the trigger's alone.
    """
    width, lost = DETAIL * max(images.shape[2:]), blend.keep == 0
    broad, keep = blur(images, width), np.median(blend.keep)
    add = broad.mean(axis=0) - keep * blur(pixels.mean, width) + np.median(images - broad, axis=0)
    return Trigger(blend.target, keep * ~lost, np.where(lost, blend.add, add))


def colour_filter(images: Array, target: int, pixels: PixelStatistics) -> Trigger:
    """The reading in which each channel's black and white were moved, alike at every pixel."""
    channels, span = images.shape[1], pixels.range
    (black, white), (new_black, new_white) = (
        np.median(gamuts, axis=0).reshape(2, -1, 1, 1)[:, :channels] * span
        for gamuts in (pixels.gamuts, gamuts_of(images, span))
    )
    hush = 0.01 * span
    keep = np.maximum((new_white - new_black + hush) / (white - black + hush), OPAQUE / 2)
    everywhere = np.ones_like(pixels.mean)
    return Trigger(target, keep * everywhere, (new_black - keep * black) * everywhere)


def _lost_pixels(images: Array, middle: Array, pixels: PixelStatistics, hush: Array) -> Array:
    """Those that are the same in most of the images, whatever a few false alarms have there."""
    spread = np.quantile(np.abs(images - middle), SHARED_BY, axis=0)
    ratio = ((spread + hush) / (pixels.spread + hush)).mean(axis=0, keepdims=True)
    # A plain background is the same in most clean images too: there a sticker must also differ.
    background = (middle - pixels.low < hush) & (pixels.mean - middle < 0.6 * pixels.spread + hush)
    steady = (ratio < OPAQUE * np.median(ratio)) & ~background.all(axis=0)
    moved = np.abs(middle - pixels.mean) > 5 * (np.maximum(spread, pixels.spread) + hush)
    return steady | moved.any(axis=0)
