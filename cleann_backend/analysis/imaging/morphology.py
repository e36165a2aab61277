"""Erosion, dilation and upsampling of maps over the patch grid, [n, rows, columns]."""

import scipy

from cleann_backend.arrays import Array


def default_erosion(grid: tuple[int, int]) -> int:
    """On a coarse grid a whole trigger is one patch, which any erosion would delete."""
    return 2 if min(grid) >= 16 else 1


def erode(maps: Array, size: int) -> Array:
    if size == 1:
        return maps
    return scipy.ndimage.grey_erosion(maps, size=(1, size, size), mode="constant")


def dilate(maps: Array, size: int) -> Array:
    if size == 1:
        return maps
    return scipy.ndimage.grey_dilation(maps, size=(1, size, size), mode="constant")


def upsample(masks: Array, patch_size: int, height: int, width: int) -> Array:
    """[n, 1, height, width], by nearest neighbour."""
    return masks.repeat(patch_size, axis=1).repeat(patch_size, axis=2)[:, None, :height, :width]
