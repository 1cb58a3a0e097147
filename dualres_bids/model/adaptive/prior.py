"""The prior covariances of the shared field f and of a run's own change f_k.

At a distance of d mm, with four shares s that sum to one,

    cov f(d)   = s_0 [d = 0] + s_1 spherical(d, 8) + s_2 spherical(d, 16) + s_3 spherical(d, 32),
    cov f_k(d) = 0.2 spherical(d, 24).

Those four terms are the *parts* of f; the first is a nugget. An image that averages r runs has
1 / r of the variance of f_k. A spherical function is rough at zero like an exponential, but ends at
a finite range. So a small torus holds these covariances exactly.
"""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array, bounding_box, offset_lengths, voxels_to_span

# The package's docstring says how these were chosen.

#: No covariance of the model reaches further, in mm.
MAX_RANGE_MM = 32.0
#: The ranges of the spherical parts of f.
RANGES_MM = (8.0, 16.0, MAX_RANGE_MM)
#: The shares of the nugget and of each range in the variance of f, where the data cannot tell.
TYPICAL_SHARES = (0.07, 0.5, 0.25, 0.18)
#: The variance of a run's own change f_k, as a share of that of f.
RUN_SHARE = 0.2
#: The range of f_k. It is long, since whole regions respond more or less.
RUN_RANGE_MM = 24.0

#: A table may hold this many lags along an axis, even if the mask's box has fewer.
_UNCUT_LAGS = 32


def spherical(distance: Array, reach: float) -> Array:
    """The spherical correlation function of the range ``reach``: 1 - 3x/2 + x³/2, to x = 1.

    It is the overlap of two balls of that diameter, as a share of one.

    >>> spherical(np.array([0.0, 5, 10, 15]), 10)
    array([1.    , 0.3125, 0.    , 0.    ])
    """
    x = np.minimum(distance / reach, 1)
    return 1 - x * (1.5 - 0.5 * x * x)


def lag_counts(mask: Array, affine: Array, reach: float = MAX_RANGE_MM) -> Array:
    """The largest lag (3,) that a table must hold along each axis, in voxels.

    A table that is cut at the mask's box is not quite a covariance, so it goes on to ``reach`` mm
    unless the voxels are tiny. An axis of one voxel has no lags.
    """
    box = np.array(mask[bounding_box(mask)].shape)
    most = np.maximum(box - 1, _UNCUT_LAGS) * (box > 1)
    return np.minimum(voxels_to_span(affine, reach).astype(int), most)


def lag_distances(mask: Array, affine: Array) -> Array:
    """The table of each lag's length in mm."""
    return offset_lengths(affine, [np.arange(-n, n + 1) for n in lag_counts(mask, affine)])


def shared_parts(distance: Array, blur: float = 0.0, voxel_share: float = 1.0) -> Array:
    """The correlations (..., 4) of f's parts at each ``distance`` in mm. The shares weight them.

    For averages over larger voxels they are close to those at the distance sqrt(d² + blur²), with
    only ``voxel_share`` of the nugget left.
    """
    nugget = voxel_share * (distance == 0)
    parts = [spherical(np.hypot(distance, blur), reach) for reach in RANGES_MM]
    return np.stack([nugget, *parts], axis=-1)


def run_covariance(distance: Array) -> Array:
    """The covariance of one run's f_k at each ``distance`` in mm."""
    return RUN_SHARE * spherical(distance, RUN_RANGE_MM)


def shared_fwhm(shares: Sequence[float]) -> float:
    """Twice the distance in mm at which the correlation of f is one half; at least 0.1."""
    distance = np.linspace(MAX_RANGE_MM, 0, 1000)  # Falling, so that the correlation rises.
    half_width = float(np.interp(0.5, shared_parts(distance) @ shares, distance))
    return round(2 * max(half_width, 0.05), 2)
