"""The paper's input check: how badly a dictionary of clean patches codes each patch's DCT."""

from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.outliers import TINY, fit_whitening
from cleann_backend.analysis.algebra.sparse import atoms_from, select_atoms
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.analysis.imaging.dct import (
    default_patch_size,
    patch_basis,
    patch_cutter,
    patch_grid,
    to_patches,
)
from cleann_backend.analysis.imaging.morphology import default_erosion, dilate, erode
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator
from cleann_backend.errors import InputError

LARGE_PATCH, ATOMS_FOR_LARGE, SPARSITY_FOR_LARGE = 8, 32, 3
"""In long patches the whitening does the work: more atoms or steps cost time, and show no more."""
CANDIDATES_PER_ATOM = 24
MOST_WHITENING_PATCHES = 30_000
SHRINKAGE = 1e-3
LEAST_POSITION_SHARE = 0.05
NOISE_FLOOR = 0.25
"""Where most patches are blank, their level is an accident of the fit and must not count."""


@dataclass(frozen=True)
class PatchResidual:
    """Distances weighted by position are the heat map: `patch` is its peak, `noise` its level."""

    name: ClassVar[str] = "patches"
    reads: ClassVar[str] = "image"
    scores: ClassVar[dict[str, float]] = {"patch": 0.05, "noise": 0.02}

    size: int
    basis: Array
    atoms: Array
    sparsity: int
    whitening: Array
    bias: Array
    samples: int
    position_weights: Array
    erosion: int
    dilation: int

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        settings, rng = recipe.dct, recipe.rng
        _, channels, height, width = sample.values.shape
        size = settings.patch_size or default_patch_size(height, width)
        grid = patch_grid(height, width, size)
        basis = _leading_rows(patch_basis(size, channels), settings.coefficients)
        count, sparsity = _dictionary_size(recipe, size)

        patches = to_patches(sample.values, size)
        order = rng.permutation(len(patches))
        split = min(CANDIDATES_PER_ATOM * count, len(order) // 2)
        candidates = patches[order[:split]] @ basis.T
        unseen = patches[order[split:][:MOST_WHITENING_PATCHES]] @ basis.T
        sparsity = min(sparsity, len(basis) - 1)
        chosen = select_atoms(candidates, count, sparsity, recipe.engine, rng)
        atoms = atoms_from(candidates[chosen])
        sparsity = min(sparsity, len(atoms))
        residuals = recipe.engine.sparse_residual(atoms, sparsity)(unseen)

        erosion = settings.erosion or (
            1 if recipe.traits.weighs_positions else default_erosion(grid)
        )
        detector = cls(
            size,
            basis,
            atoms,
            sparsity,
            *fit_whitening(residuals, SHRINKAGE),
            samples=len(unseen),
            position_weights=np.ones(grid, np.float32),
            erosion=erosion,
            dilation=settings.dilation or erosion,
        )
        if not recipe.traits.weighs_positions:
            return detector
        typical = detector._distance(recipe.engine)(patches).reshape(-1, *grid).mean(axis=0)
        # Without a floor, one speck where the fit images are blank would outweigh any trigger.
        weights = 1 / (typical + LEAST_POSITION_SHARE * typical.mean() + TINY)
        return replace(detector, position_weights=weights.astype(np.float32))

    @property
    def grid(self) -> tuple[int, int]:
        rows, columns = self.position_weights.shape
        return rows, columns

    @property
    def width(self) -> int:
        return self.position_weights.size

    def observer(self, engine: Engine) -> Operator:
        distance, width = self._distance(engine), self.width
        cutter = cache(lambda shape: patch_cutter(shape, self.size, engine))
        return lambda images: distance(cutter(images.shape[1:])(images)).reshape(-1, width)

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        """As lengths, not squares. The level is a geometric mean: a few patches hardly move it.

        The peak passes a threshold exactly when erosion leaves some of the mask.
        """
        heat = self.heat(evidence)
        peak = np.sqrt(erode(heat, self.erosion).max(axis=(1, 2), initial=0))
        logs = np.log(heat + np.float32(NOISE_FLOOR)).sum(axis=(1, 2), dtype=float)
        return {"patch": peak, "noise": np.exp(logs / (2 * self.width)).astype(np.float32)}

    def heat(self, evidence: Array) -> Array:
        return evidence.reshape(-1, *self.grid) * self.position_weights

    def mask(self, evidence: Array, threshold: float) -> Array:
        """The patches whose own `patch` score is past `threshold`, eroded and then dilated."""
        outliers = (self.heat(evidence) > np.float32(threshold * threshold)).view(np.uint8)
        return dilate(erode(outliers, self.erosion), self.dilation)

    def _distance(self, engine: Engine) -> Operator:
        basis = self.basis
        if basis.shape[0] == basis.shape[1]:
            # A whole DCT is a rotation, so it folds into the weights and costs nothing.
            atoms, whitening = self.atoms @ basis, self.whitening @ basis
            return engine.residual_distance(atoms, self.sparsity, whitening, self.bias)
        transform = engine.affine(basis)
        distance = engine.residual_distance(self.atoms, self.sparsity, self.whitening, self.bias)
        return lambda patches: distance(transform(patches))


def _dictionary_size(recipe: Recipe, patch_size: int) -> tuple[int, int]:
    """Atoms and sparsity."""
    settings = recipe.dct
    if patch_size < LARGE_PATCH or not recipe.traits.lean_for_large_patches:
        return settings.atoms or recipe.traits.patch_atoms, settings.sparsity
    chosen = "sparsity" in settings.model_fields_set
    return settings.atoms or ATOMS_FOR_LARGE, settings.sparsity if chosen else SPARSITY_FOR_LARGE


def _leading_rows(basis: Array, count: int | None) -> Array:
    if count is not None and count > len(basis):
        raise InputError(
            f"dct_analyzer.coefficients is {count}, but a patch of this victim has {len(basis)}"
        )
    return basis[:count]
