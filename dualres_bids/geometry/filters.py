"""Filters and trilinear sampling in single precision, for the loops of a registration.

They give what SciPy's do to within rounding, in under half of the time.
"""

from functools import cache

import numpy as np
from scipy import ndimage

from .grids import Array

#: So many points are sampled at a time, which keeps their weights in the processor's cache.
_POINTS_AT_ONCE = 1 << 14
#: So many rows of a banded matrix are multiplied at a time.
_ROWS_AT_ONCE = 16


@cache
def _gaussian_matrix(size: int, sigma: float) -> Array:
    """The matrix (size, size) that applies a Gaussian of ``sigma`` voxels to a line."""
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma, axis=0, truncate=3)


def _banded(matrix: Array, data: Array) -> Array:
    """matrix @ data, without the zeros that lie far from its diagonal."""
    result = np.empty_like(data)
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        used = np.flatnonzero(matrix[rows].any(axis=0))
        band = slice(used[0], used[-1] + 1)
        np.matmul(matrix[rows, band], data[..., band, :], out=result[..., rows, :])
    return result


def gaussian(data: Array, sigma: float) -> Array:
    """Volumes (..., x, y, z) under a Gaussian of ``sigma`` voxels, cut at three of those."""
    along_x, along_y, along_z = (_gaussian_matrix(size, sigma) for size in data.shape[-3:])
    shape = data.shape
    data = _banded(along_y, (data.reshape(-1, shape[-1]) @ along_z.T).reshape(shape))
    return _banded(along_x, data.reshape(*shape[:-2], -1)).reshape(shape)


def window_mean(data: Array) -> Array:
    """The mean of each voxel and its 26 neighbours. Beyond the volume, its edge is repeated."""
    padded = np.pad(np.ascontiguousarray(data), 1, mode="edge")
    sums = padded.ravel()
    # In the flattened array, a neighbour along each axis lies a fixed step away.
    for step in (padded[0].size, padded.shape[2], 1):
        three = sums[: -2 * step] + sums[step:-step]
        three += sums[2 * step :]
        sums = three
    windows = np.lib.stride_tricks.as_strided(sums, data.shape, padded.strides, writeable=False)
    return windows * np.float32(1 / 27)


def _lerp(low: Array, high: Array, weight: Array) -> Array:
    """low + weight (high - low), in the place of ``high`` if that is of float32."""
    high = high.astype(np.float32, copy=False)
    high -= low
    high *= weight
    high += low
    return high


def sampled(data: Array, voxels: Array) -> Array:
    """Trilinear values of volumes (..., x, y, z) at ``voxels`` (3, ...), or at the nearest edge."""
    shape = data.shape[-3:]
    size_x, size_y, size_z = shape
    volumes = np.ascontiguousarray(data).reshape(-1, size_x * size_y * size_z)
    points = voxels.reshape(3, -1)
    last = np.array(shape, voxels.dtype)[:, None] - 1
    step_x, step_y, step_z = np.array([size_y * size_z, size_z, 1]) * (np.array(shape) > 1)
    result = np.empty((len(volumes), points.shape[1]), np.float32)
    for start in range(0, points.shape[1], _POINTS_AT_ONCE):
        batch = slice(start, start + _POINTS_AT_ONCE)
        inside = np.minimum(np.maximum(points[:, batch], 0), last)
        low = np.minimum(np.floor(inside), np.maximum(last - 1, 0))
        x, y, z = (inside - low).astype(np.float32, copy=False)
        i, j, k = low.astype(np.intp)
        first = (i * size_y + j) * size_z + k
        for volume, values in zip(volumes, result, strict=True):
            # The four edges of each point's cell that run along z, by their x and y.
            at_00, at_01, at_10, at_11 = (
                _lerp(volume[edge:].take(first), volume[edge + step_z :].take(first), z)
                for edge in (0, step_y, step_x, step_x + step_y)
            )
            values[batch] = _lerp(_lerp(at_00, at_01, y), _lerp(at_10, at_11, y), x)
    return result.reshape(*data.shape[:-3], *voxels.shape[1:])
