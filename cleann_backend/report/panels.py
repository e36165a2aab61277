"""One input seen four ways: as it came, its heat map, its mask and its repair."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cleann_backend.analysis.imaging.dct import default_patch_size, patch_grid
from cleann_backend.arrays import Array
from cleann_backend.images import Preprocess, to_pixels
from cleann_backend.images.geometry import with_channels
from cleann_backend.shield import Explanation, Prediction, Shield
from cleann_backend.stages import Verdict
from cleann_backend.victim.spec import VictimSpec

VERDICT_COLOURS = {
    Verdict.CLEAN: "#2b7a4b",
    Verdict.REPAIRED: "#b36200",
    Verdict.BLOCKED: "#b3263e",
}
_MASK_COLOUR = np.array([255, 40, 70])


@dataclass(frozen=True)
class Painter:
    """Makes uint8 [H, W, 3] pictures from one victim's tensors."""

    victim: VictimSpec
    preprocess: Preprocess

    @classmethod
    def of(cls, shield: Shield) -> Self:
        return cls(shield.blueprint.victim.spec, shield.blueprint.config.preprocess)

    def panels(
        self, batch: Array, result: Explanation | Prediction, row: int
    ) -> dict[str, Array | None]:
        """By title. A prediction alone, as a server gives, has no heat map and no repair."""
        image = self.pixels(batch[row])
        if isinstance(result, Prediction):
            return {"Input": image, "Mask": self._masked(image, result.mask[row])}
        repaired = not np.array_equal(result.repaired[row], batch[row])
        return {
            "Input": image,
            "Heat map": self._heat(result.heat[row]),
            "Mask": self._masked(image, result.prediction.mask[row]),
            "Repair": self.pixels(result.repaired[row]) if repaired else None,
        }

    def pixels(self, tensor: Array) -> Array:
        batch = tensor.reshape(1, *self.victim.input.image_axes)
        return with_channels(to_pixels(batch, self.preprocess, self.victim.layout)[0], 3)

    def _heat(self, heat: Array) -> Array:
        """One scale for every image: black is 0, and orange starts at the threshold."""
        from matplotlib import colormaps  # Slow to load, and most scans draw nothing.

        shade = 1 - 0.5 / (0.5 + np.nan_to_num(heat, nan=np.inf))
        return self._over_image(colormaps["inferno"](shade, bytes=True)[..., :3])

    def _masked(self, image: Array, mask: Array) -> Array:
        marked = self._over_image(mask)[..., None] > 0
        return np.where(marked, 0.3 * image + 0.7 * _MASK_COLOUR, image).astype(np.uint8)

    def _over_image(self, grid: Array) -> Array:
        _, height, width = self.victim.image_shape
        # A server states the grid but not the patch size, which the grid all but fixes.
        sizes = (default_patch_size(height, width), *range(1, max(height, width) + 1))
        size = next(size for size in sizes if patch_grid(height, width, size) == grid.shape[:2])
        return grid.repeat(size, 0).repeat(size, 1)[:height, :width]
