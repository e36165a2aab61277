"""An encoder for small and special pictures: where a dictionary of their own patches responds."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.algebra.sparse import unit_rows
from cleann_backend.analysis.compiled import twin_of
from cleann_backend.analysis.imaging.pixels import PixelStatistics
from cleann_backend.analysis.imaging.resizing import resizer
from cleann_backend.arrays import Array
from cleann_backend.engines import Engine, Operator, make_engine
from cleann_backend.engines.providers import Providers

PATCH, ATOMS, CELLS = 5, 64, 4
LEAST_SIDE, MOST_SIDE = 12, 32
MOST_IMAGES, MOST_PATCHES, ROUNDS = 200, 10_000, 8
FAINT_CONTRAST = 0.02
QUIET = 0.1
"""The share of the usual energy that every patch is taken to have at least."""
FIRING = 1.0
"""An atom fires by how far its response passes this many times the patch's typical one."""
IMAGES_AT_ONCE = 8
"""Their patches and responses stay in the cache."""


@dataclass(frozen=True)
class PatchEncoder:
    """Codes every patch of the image's middle, and sums each atom's firing over a grid of cells."""

    shrinkage: ClassVar[float] = 1.0

    low: Array
    gain: Array
    """With `low`, brings each channel to [0, 1]."""
    window: Array
    size: Array
    """The height and width that are looked at, and what they are shrunk to."""
    filters: Array
    """The atoms, with the patches' centring and whitening folded in."""
    quiet: float
    balanced: bool = False
    """Each channel is levelled alone, so the light's colour cannot mislead. Since format 4."""

    @classmethod
    def fit(
        cls, images: Array, pixels: PixelStatistics, focus: float, rng: np.random.Generator
    ) -> Self:
        """`focus` is the share of each side to look at."""
        window = np.ceil(focus * np.array(images.shape[2:])).astype(np.int64)
        size = np.rint(window * min(MOST_SIDE / np.sqrt(window.prod()), 1)).astype(np.int64)
        low, gain = pixels.low.ravel(), 1 / pixels.range.ravel()
        blind = cls(low, gain, window, np.maximum(size, LEAST_SIDE), np.empty(0), 0, True)
        patches = blind._cutter(images.shape[2:], make_engine("cpu"))(images[:MOST_IMAGES])
        patches = patches[rng.permutation(len(patches))[:MOST_PATCHES]]
        patches -= patches.mean(axis=1, keepdims=True)
        # Whitening in full would let sensor noise rule the finest atoms.
        energy, axes = scipy.linalg.eigh(patches.T @ patches / len(patches))
        whitening = axes / np.sqrt(energy + energy.mean() + TINY)
        filters = _spherical_means(patches @ whitening, rng) @ whitening.T
        filters = (filters - filters.mean(axis=1, keepdims=True)).astype(np.float32)
        quiet = QUIET * float(np.square(patches @ filters.T).mean()) + TINY
        return replace(blind, filters=filters, quiet=quiet)

    @property
    def name(self) -> str:
        return "dictionary"

    def embedder(
        self,
        shape: tuple[int, ...],
        engine: Engine,
        threads: int | None,
        providers: Providers | None = None,
    ) -> Operator:
        """From planes of this height and width to their embeddings."""
        cut, respond = self._cutter(shape, engine), engine.affine(self.filters)
        down, across = (_cells(side - PATCH + 1) for side in self.size.tolist())
        quiet = np.array([ATOMS * self.quiet], np.float32)

        def embed(planes: Array) -> Array:
            if len(planes) > IMAGES_AT_ONCE:
                starts = range(0, len(planes), IMAGES_AT_ONCE)
                return np.vstack([embed(planes[at : at + IMAGES_AT_ONCE]) for at in starts])
            return _pooled(engine, respond(cut(planes)), quiet, down, across)

        return embed

    def _cutter(self, shape: tuple[int, ...], engine: Engine) -> Operator:
        levels = self.low, self.gain, int(self.balanced)
        if (self.window != self.size).any():
            resize = resizer(shape, self.window, self.size, engine)
            return lambda planes: _patches(engine, resize(planes), *levels)
        rows, columns = (
            slice((whole - part) // 2, (whole + part) // 2)
            for whole, part in zip(shape, self.window.tolist(), strict=True)
        )
        return lambda planes: _patches(engine, planes[:, :, rows, columns], *levels)


def _spherical_means(patches: Array, rng: np.random.Generator) -> Array:
    """k-means on the sphere, where a patch and its negative belong to one atom."""
    atoms = unit_rows(rng.normal(size=(ATOMS, patches.shape[1])))
    for _ in range(ROUNDS):
        responses = patches @ atoms.T
        strengths = np.abs(responses)
        responses[strengths < strengths.max(axis=1, keepdims=True)] = 0
        atoms = unit_rows(responses.T @ patches + atoms)
    return atoms


def _cells(positions: int) -> Array:
    """[positions, CELLS]: overlapping tents, so that a small shift changes little."""
    places = (np.arange(positions)[:, None] + 0.5) * (CELLS + 1) / positions - 1
    return np.maximum(1 - np.abs(places - np.arange(CELLS)), 0).astype(np.float32)


def _plain_patches(images: Array, low: Array, gain: Array, balanced: int) -> Array:
    """Every patch of the pixels' square roots, at one contrast: light then matters little."""
    roots = np.sqrt(np.maximum((images - low[:, None, None]) * gain[:, None, None], 0))
    together = (2, 3) if balanced else (1, 2, 3)
    centred = roots - roots.mean(axis=together, keepdims=True)
    spread = np.sqrt(np.square(centred).mean(axis=together, keepdims=True))
    levelled = (centred / (spread + np.float32(FAINT_CONTRAST))).reshape(len(images), -1)
    places = np.arange(levelled.shape[1]).reshape(images.shape[1:]).transpose(1, 2, 0)
    windows = sliding_window_view(places, (PATCH, PATCH, len(low)))
    return np.take(levelled, windows.ravel(), axis=1).reshape(-1, PATCH * PATCH * len(low))


@twin_of(_plain_patches, 4, 1, 1, integers=1)
def _patches(images: Array, low: Array, gain: Array, balanced: int) -> Array:
    count, channels, height, width = images.shape
    rows, columns, run = height - PATCH + 1, width - PATCH + 1, PATCH * channels
    patches = np.empty((count * rows * columns, PATCH * run), np.float32)
    roots = np.empty((height, width * channels), np.float32)
    means, powers = np.empty(channels), np.empty(channels)
    for image in range(count):
        for channel in range(channels):
            total, squares = 0.0, 0.0
            for y in range(height):
                for x in range(width):
                    square = (images[image, channel, y, x] - low[channel]) * gain[channel]
                    square = max(square, np.float32(0))
                    roots[y, x * channels + channel] = root = np.sqrt(square)
                    total, squares = total + float(root), squares + float(square)
            means[channel], powers[channel] = total / (height * width), squares / (height * width)
        for channel in range(channels):
            mean = means[channel] if balanced else means.mean()
            power = powers[channel] if balanced else powers.mean()
            scale = np.float32(1 / (np.sqrt(max(power - mean**2, 0)) + FAINT_CONTRAST))
            for y in range(height):
                for x in range(width):
                    at = np.uintp(x * channels + channel)
                    roots[y, at] = scale * (roots[y, at] - np.float32(mean))
        for y in range(rows):
            for x in range(columns):
                patch = (image * rows + y) * columns + x
                for line in range(PATCH):
                    for step in range(run):
                        pixel = roots[y + line, np.uintp(x * channels + step)]
                        patches[patch, np.uintp(line * run + step)] = pixel
    return patches


def _plain_pooled(responses: Array, quiet: Array, down: Array, across: Array) -> Array:
    """Both signs of each atom, summed by cell. The square roots of the sums have unit length."""
    energies = np.square(responses).sum(axis=1) + quiet
    scaled = responses * np.sqrt(responses.shape[1] / energies)[:, None]
    firing = np.maximum(np.hstack([scaled, -scaled]) - FIRING, 0)
    lines = across.T @ firing.reshape(-1, len(down), len(across), firing.shape[1])
    sums = (down.T @ lines.reshape(len(lines), len(down), -1)).reshape(len(lines), -1)
    return np.sqrt(sums / (sums.sum(axis=1, keepdims=True) + np.float32(TINY)))


@twin_of(_plain_pooled, 2, 1, 2, 2, layout="C")
def _pooled(responses: Array, quiet: Array, down: Array, across: Array) -> Array:
    rows, columns, zero = len(down), len(across), np.float32(0)
    count, atoms = len(responses) // (rows * columns), responses.shape[1]
    embeddings = np.zeros((count, CELLS, CELLS * 2 * atoms), np.float32)
    firing, line = np.empty(2 * atoms, np.float32), np.empty(CELLS * 2 * atoms, np.float32)
    for image in range(count):
        for y in range(rows):
            line[:] = 0
            for x in range(columns):
                patch = (image * rows + y) * columns + x
                energy = quiet[0]
                for atom in range(atoms):
                    energy += responses[patch, atom] ** 2
                scale = np.sqrt(np.float32(atoms) / energy)
                for atom in range(atoms):
                    response = scale * responses[patch, atom]
                    firing[atom] = max(response - np.float32(FIRING), zero)
                    firing[np.uintp(atoms + atom)] = max(-response - np.float32(FIRING), zero)
                for cell in range(CELLS):
                    if across[x, cell]:
                        for at in range(2 * atoms):
                            line[np.uintp(cell * 2 * atoms + at)] += across[x, cell] * firing[at]
            for cell in range(CELLS):
                if down[y, cell]:
                    for at in range(len(line)):
                        embeddings[image, cell, at] += down[y, cell] * line[at]
    flat = embeddings.reshape(count, -1)
    for image in range(count):
        total = flat[image].sum() + np.float32(TINY)
        for at in range(flat.shape[1]):
            flat[image, at] = np.sqrt(flat[image, at] / total)
    return flat
