"""The correlations of the response, as tables by voxel offset.

They are sums of spherical functions, which are rough at zero like an exponential but end at a
finite range. So a small torus holds them exactly.
"""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array, bounding_box, offset_lengths, voxels_to_span

#: No covariance of the model reaches further, in mm.
REACH = 32.0
#: The ranges of the shared field f, in mm. It also has a part that varies from voxel to voxel.
RANGES = 8.0, 16.0, REACH
#: The share of its variance at single voxels and at each range, where the data cannot tell.
TYPICAL_SHARES = 0.07, 0.5, 0.25, 0.18
#: A run's own change f_k, relative to f. It is smooth: whole regions respond more or less.
RUN_SHARE = 0.2
RUN_RANGE = 24.0
_UNCUT_LAGS = 32


def spherical(distance: Array, reach: float) -> Array:
    """The overlap of two balls of diameter ``reach``, as a share of one.

    >>> spherical(np.array([0.0, 5, 10, 15]), 10)
    array([1.    , 0.3125, 0.    , 0.    ])
    """
    x = np.minimum(distance / reach, 1)
    return 1 - x * (1.5 - 0.5 * x * x)


def lag_counts(mask: Array, affine: Array, reach: float = REACH) -> Array:
    """How many voxel offsets (3,) a table must hold along each axis.

    A table that is cut at the mask's box is not quite a covariance, so it goes on to ``reach``
    unless the voxels are tiny.
    """
    box = np.array(mask[bounding_box(mask)].shape)
    most = np.maximum(box - 1, _UNCUT_LAGS) * (box > 1)
    return np.minimum(voxels_to_span(affine, reach).astype(int), most)


def lag_distances(mask: Array, affine: Array) -> Array:
    """The length of each voxel offset of a table, with zero in the middle."""
    return offset_lengths(affine, [np.arange(-n, n + 1) for n in lag_counts(mask, affine)])


def shared_parts(distance: Array, blur: float = 0.0, voxel_share: float = 1.0) -> Array:
    """The correlations (..., 4) of f's parts at each ``distance``; f's own is a weighted sum.

    For averages over larger voxels they are close to those at a distance lengthened by ``blur``,
    with only ``voxel_share`` of the single voxels' variance left.
    """
    parts = [spherical(np.hypot(distance, blur), reach) for reach in RANGES]
    return np.stack([voxel_share * (distance == 0), *parts], axis=-1)


def run_covariance(distance: Array) -> Array:
    """The covariance of one run's f_k at each ``distance``."""
    return RUN_SHARE * spherical(distance, RUN_RANGE)


def shared_fwhm(shares: Sequence[float]) -> float:
    """Twice the distance in mm at which the correlation of f is one half."""
    distance = np.linspace(REACH, 0, 1000)
    half = float(np.interp(0.5, shared_parts(distance) @ shares, distance))
    return round(2 * max(half, 0.05), 2)
