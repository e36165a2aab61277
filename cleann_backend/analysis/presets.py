"""All the ways in which the paper's pipeline differs from the default one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Preset:
    denoises: bool
    """The victim gets what the analyzers pass on. Otherwise they only watch, and a flagged input
    is given repairs, from which triggers can also be learned."""
    only_scores: tuple[str, ...] | None
    """These share the false alarms evenly. None allows every score, each with its own share."""
    taps_layers: bool
    """The victim's middle layers are read, besides its features."""
    augments: bool
    """The fit also learns from changed copies of its images, and tolerates grain."""
    weighs_positions: bool
    """A patch is judged against others at its place. Otherwise the mask is eroded."""
    patch_atoms: int
    lean_for_large_patches: bool
    feature_atoms: int
    feature_sparsity: int
    most_feature_rank: int
    widest_features: int
    """More are pooled. Denoising cannot act on pooled ones, so it is worth a slower fit."""


DEFAULT = Preset(
    denoises=False,
    only_scores=None,
    taps_layers=True,
    augments=True,
    weighs_positions=True,
    patch_atoms=128,
    lean_for_large_patches=True,
    feature_atoms=256,
    feature_sparsity=10,
    most_feature_rank=170,
    widest_features=8192,
)
PAPER = Preset(
    denoises=True,
    only_scores=("patch", "residual"),
    taps_layers=False,
    augments=False,
    weighs_positions=False,
    patch_atoms=1000,
    lean_for_large_patches=False,
    feature_atoms=2622,
    feature_sparsity=80,
    most_feature_rank=520,
    widest_features=32_768,
)
