"""An encoder for small and special pictures: where a dictionary of their own patches responds."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import scipy

from cleann_backend.analysis.algebra.outliers import TINY
from cleann_backend.analysis.algebra.sparse import unit_rows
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
    balanced: bool
    """Each channel is levelled alone, so the light's colour cannot mislead."""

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
        fire = engine.firing(ATOMS, ATOMS * self.quiet, down, across)

        def embed(planes: Array) -> Array:
            if len(planes) > IMAGES_AT_ONCE:
                starts = range(0, len(planes), IMAGES_AT_ONCE)
                return np.vstack([embed(planes[at : at + IMAGES_AT_ONCE]) for at in starts])
            sums = fire(respond(cut(planes)))
            return np.sqrt(sums / (sums.sum(axis=1, keepdims=True) + np.float32(TINY)))

        return embed

    def _cutter(self, shape: tuple[int, ...], engine: Engine) -> Operator:
        windows = engine.windows((len(self.low), *self.size.tolist()), PATCH)
        if (self.window != self.size).any():
            resize = resizer(shape, self.window, self.size, engine)
            return lambda planes: windows(self._levelled(resize(planes)))
        rows, columns = (
            slice((whole - part) // 2, (whole + part) // 2)
            for whole, part in zip(shape, self.window.tolist(), strict=True)
        )
        return lambda planes: windows(self._levelled(planes[:, :, rows, columns]))

    def _levelled(self, images: Array) -> Array:
        """The pixels' square roots, at one contrast: light then matters little."""
        shares = (images - self.low[:, None, None]) * self.gain[:, None, None]
        roots = np.sqrt(np.maximum(shares, 0))
        roots = roots.reshape(len(images), len(self.low) if self.balanced else 1, -1)
        roots -= roots.sum(axis=2, keepdims=True) / roots.shape[2]
        spread = np.sqrt(np.square(roots).sum(axis=2, keepdims=True) / roots.shape[2])
        return (roots / (spread + FAINT_CONTRAST)).reshape(images.shape)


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
