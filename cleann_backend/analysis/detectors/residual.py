"""The paper's feature check: how badly a dictionary of clean features codes these ones."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cleann_backend.analysis.algebra.outliers import fit_whitening
from cleann_backend.analysis.algebra.sparse import atoms_from, principal_axes, select_atoms
from cleann_backend.analysis.detectors.protocol import Recipe, Sample
from cleann_backend.arrays import Array, Arrays
from cleann_backend.engines.protocol import Engine, Operator, in_bfloat16
from cleann_backend.errors import InputError

LEAST_RANK = 85
INNER_FOLDS = 5
SHRINKAGE = 0.1


@dataclass(frozen=True)
class FeatureResidual:
    name: ClassVar[str] = "residual"
    reads: ClassVar[str] = "features"
    scores: ClassVar[dict[str, float]] = {"residual": 0.03}
    width: ClassVar[int] = 1

    axes: Array
    atoms: Array
    sparsity: int
    whitening: Array
    bias: Array
    samples: int

    @classmethod
    def fit(cls, sample: Sample, recipe: Recipe) -> Self:
        settings, engine = recipe.features, recipe.engine
        axes = in_bfloat16(_reduction(sample.values, recipe))
        signals = sample.values @ axes.T
        count = settings.atoms or recipe.traits.feature_atoms
        # With nearly as many atoms as dimensions, the residual is only rounding.
        usual = min(recipe.traits.feature_sparsity, len(axes) // 2)
        sparsity = max(min(settings.sparsity or usual, len(axes) - 1), 1)
        chosen = select_atoms(signals, count, sparsity, engine, recipe.rng)

        # A signal that is also an atom leaves no residual, so each is coded without its own image.
        folds = recipe.rng.permutation(sample.sources.max() + 1)[sample.sources] % INNER_FOLDS
        residuals = np.empty_like(signals)
        for fold in np.unique(folds):
            others = atoms_from(signals[chosen[folds[chosen] != fold]])
            residual = engine.sparse_residual(others, min(sparsity, len(others)))
            residuals[folds == fold] = residual(signals[folds == fold])

        atoms = atoms_from(signals[chosen])
        whitening, bias = fit_whitening(residuals, SHRINKAGE)
        return cls(axes, atoms, min(sparsity, len(atoms)), whitening, bias, len(residuals))

    def observer(self, engine: Engine) -> Operator:
        reduce = engine.affine(self.axes)
        distance = engine.residual_distance(self.atoms, self.sparsity, self.whitening, self.bias)
        return lambda features: distance(reduce(features))[:, None]

    def judge(self, evidence: Array, logits: Array) -> Arrays:
        return {"residual": np.sqrt(evidence[:, 0])}

    def denoiser(self, engine: Engine) -> Operator:
        """Reduces features, keeps their sparse reconstruction, and restores it to full size."""
        reduce = engine.affine(self.axes)
        residual = engine.sparse_residual(self.atoms, self.sparsity)
        restore = engine.affine(np.ascontiguousarray(self.axes.T))

        def denoise(features: Array) -> Array:
            signals = reduce(features)
            return restore(signals - residual(signals))

        return denoise


def _reduction(features: Array, recipe: Recipe) -> Array:
    """The energy rule alone can leave seven dimensions, where no trigger shows: hence a floor."""
    rank, dimensions = recipe.features.rank, features.shape[1]
    if rank is not None and rank > dimensions:
        raise InputError(f"feature_analyzer.rank is {rank}, but there are {dimensions} features")
    axes, energy = principal_axes(features, rank or LEAST_RANK, recipe.rng)
    wanted = recipe.features.energy * np.einsum("ij,ij->", features, features, dtype=np.float64)
    if rank or energy.sum() >= wanted:
        return axes
    axes, energy = principal_axes(features, recipe.traits.most_feature_rank, recipe.rng)
    return axes[: np.searchsorted(energy.cumsum(), wanted) + 1]
