"""Erosion, dilation and upsampling of maps over the patch grid, [n, rows, columns]."""

import numpy as np
import scipy

from cleann_backend.analysis.compiled import helper
from cleann_backend.arrays import Array


def default_erosion(grid: tuple[int, int]) -> int:
    """On a coarse grid a whole trigger is one patch, which any erosion would delete."""
    return 2 if min(grid) >= 16 else 1


def erode(maps: Array, size: int) -> Array:
    if size == 1:
        return maps
    return scipy.ndimage.grey_erosion(maps, size=(1, size, size), mode="constant")


@helper
def eroded_peak(heat: Array, size: int) -> np.float32:
    """Of one map. It passes a threshold exactly when erosion leaves some of the mask."""
    peak = np.float32(0)
    for top in range(heat.shape[0] - size + 1):
        for left in range(heat.shape[1] - size + 1):
            least = heat[top, left]
            for y in range(top, top + size):
                for x in range(left, left + size):
                    least = min(least, heat[y, x])
            peak = max(peak, least)
    return peak


def dilate(maps: Array, size: int) -> Array:
    if size == 1:
        return maps
    return scipy.ndimage.grey_dilation(maps, size=(1, size, size), mode="constant")


def upsample(masks: Array, patch_size: int, height: int, width: int) -> Array:
    """[n, 1, height, width], by nearest neighbour."""
    return masks.repeat(patch_size, axis=1).repeat(patch_size, axis=2)[:, None, :height, :width]
