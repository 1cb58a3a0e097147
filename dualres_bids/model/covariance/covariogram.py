"""The empirical covariogram and the minimum contrast estimate of a kernel.

Both follow the paper's supplement, "Covariance function estimation". The covariogram has the sample
covariance c(d) of an image's pairs of voxels at each distance d. The estimate is the kernel k that
minimises the *contrast*

    sum over d > 0 of (c(d) - k(d))^2,

with tau^2 below the image's variance, and psi <= nu <= 2. The distance 0 is left out, since the
variance also holds the noise.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import nlopt
import numpy as np
import scipy.fft

from ...errors import DataError
from ...geometry.grids import Array, Volume, bounding_box
from ...options.stages import EXPONENT
from .kernels import POWERED_EXPONENTIAL, Kernel

#: The paper's offsets reach so many voxels in every direction.
_CUBE_LAG = 18
#: Along the axes they reach so many.
_AXIS_LAG = 25
#: Distances that differ by less count as one, since a header's float32 numbers are not exact.
_SAME_DISTANCE_MM = 1e-4

# The search. These were set by judgement; the tests compare it with Gauss-Newton.

#: The least exponent that is tried.
_MIN_EXPONENT = 0.1
#: The greatest exponent of a powered exponential. It bounds the search for either family.
_MAX_EXPONENT = 2.0
#: The least variance, as a share of the image's.
_MIN_SILL_SHARE = 1e-4
#: The greatest variance, as a share of the image's.
_MAX_SILL_SHARE = 0.999
#: The widths and the exponents in the grid from whose best point the search starts.
_GRID_SIZES = (32, 8)


@dataclass(frozen=True)
class Covariogram:
    """The variance ``sill``, and the mean ``covariance`` at each distinct positive ``distance``.

    Distances are in mm. The paper weights each offset by one over the number of offsets at its
    distance. Unweighted least squares on these means has the same minimum.
    """

    sill: float
    distance: Array
    covariance: Array


def scan_offsets() -> Array:
    """The paper's offsets (m, 3) in voxels: zero, half of the cube, and the axes beyond it."""
    side = np.arange(-_CUBE_LAG, _CUBE_LAG + 1)
    cube = np.stack(np.meshgrid(side, side, side, indexing="ij"), axis=-1).reshape(-1, 3)
    axes = [lag * np.eye(3, dtype=int) for lag in range(_CUBE_LAG + 1, _AXIS_LAG + 1)]
    return np.vstack([cube[len(cube) // 2 :], *axes])


def offset_covariances(volume: Volume, offsets: Array) -> Array:
    """Sample covariance (m,) of the voxel pairs at each offset; NaN with fewer than two pairs.

    The sums over pairs are cross-correlations of the masked data and the mask, so FFTs give
    every offset at once.
    """
    box = bounding_box(volume.mask)
    mask = volume.mask[box].astype(float)
    data = (volume.data[box] - volume.values.mean(dtype=float)) * mask
    inside = (np.abs(offsets) < mask.shape).all(axis=1)
    max_lag = np.abs(offsets[inside]).max(axis=0, initial=0)
    shape = [scipy.fft.next_fast_len(int(n), real=True) for n in mask.shape + max_lag]
    data_spectrum = scipy.fft.rfftn(data, shape)
    mask_spectrum = scipy.fft.rfftn(mask, shape)
    ahead = tuple(offsets[inside].T)
    behind = tuple(-offsets[inside].T)
    pairs = np.rint(scipy.fft.irfftn(mask_spectrum.conj() * mask_spectrum, shape)[ahead])
    products = scipy.fft.irfftn(data_spectrum.conj() * data_spectrum, shape)[ahead]
    # At an offset, this is the sum of the pairs' first values; at its negative, of their second.
    sums = scipy.fft.irfftn(data_spectrum.conj() * mask_spectrum, shape)
    pairs[pairs < 2] = np.nan
    covariance = np.full(len(offsets), np.nan)
    covariance[inside] = (products - sums[ahead] * sums[behind] / pairs) / (pairs - 1)
    return covariance


def empirical_covariogram(volume: Volume) -> Covariogram:
    """Summarise an image by its covariance at each distance."""
    offsets = scan_offsets()[1:]
    covariance = offset_covariances(volume, offsets)
    known = np.isfinite(covariance)
    lengths = np.linalg.norm(offsets[known] @ volume.affine[:3, :3].T, axis=1)
    order = np.argsort(lengths)
    lengths = lengths[order]
    covariance = covariance[known][order]
    group = np.cumsum(np.diff(lengths, prepend=-1.0) > _SAME_DISTANCE_MM) - 1
    counts = np.bincount(group)
    return Covariogram(
        sill=float(volume.values.var(ddof=1, dtype=float)),
        distance=np.bincount(group, lengths) / counts,
        covariance=np.bincount(group, covariance) / counts,
    )


def _minimise(objective: Callable[..., float], lower: Array, upper: Array, sizes: Array) -> Array:
    """The point between the bounds at which COBYLA ends.

    It starts from the best point of a grid of these ``sizes``, as there can be several minima.
    """
    axes = [np.linspace(*axis) for axis in zip(lower, upper, sizes, strict=True)]
    start = min((np.array(point) for point in itertools.product(*axes)), key=objective)
    search = nlopt.opt(nlopt.LN_COBYLA, len(start))
    search.set_min_objective(objective)
    search.set_lower_bounds(lower)
    search.set_upper_bounds(upper)
    search.set_initial_step(np.minimum(0.1, (upper - lower) / 4))
    search.set_xtol_abs(1e-7)
    search.set_maxeval(10_000)
    try:
        return search.optimize(start)
    except nlopt.RoundoffLimited:
        return start


def minimum_contrast(
    covariogram: Covariogram,
    family: str = POWERED_EXPONENTIAL,
    variance: float | None = None,
    bandwidth: float | None = None,
    exponent: float | None = EXPONENT,
) -> Kernel:
    """The kernel that fits best. The parameters given as ``None`` are free, and the rest are kept.

    The best variance has a closed form, so the search runs only over the logs of the FWHM and of
    the exponent, or over whichever of them is free.
    """
    # This refuses given values that make no kernel.
    given = Kernel(
        1.0 if variance is None else variance,
        1.0 if bandwidth is None else bandwidth,
        1.0 if exponent is None else exponent,
        family,
    )
    if None not in (variance, bandwidth, exponent):
        return given
    distance = covariogram.distance
    target = covariogram.covariance
    sill = covariogram.sill
    if len(distance) < 3 or not sill > 1e-8:
        raise DataError("too few varying voxels to estimate the covariance")

    is_free = np.array([bandwidth is None, exponent is None])
    # The exponent is at least a given bandwidth, but its bounds must stay apart.
    min_exponent = min(max(_MIN_EXPONENT, bandwidth or 0), 1.99)
    lower = np.log([distance[0] / 10, min_exponent])[is_free]
    upper = np.log([distance[-1], _MAX_EXPONENT])[is_free]

    def kernel_at(x: Array) -> Kernel:
        """The kernel with the best variance, at the logs ``x`` of the free parameters."""
        values = np.exp(np.clip(x, lower, upper)).tolist()
        nu = exponent or min(values[-1], _MAX_EXPONENT)
        psi = bandwidth or min(Kernel.from_fwhm(1.0, values[0], nu, family).bandwidth, nu)
        correlation = Kernel(1.0, psi, nu, family)(distance)
        slope = float(correlation @ target) / (float(correlation @ correlation) + 1e-300)
        best_variance = min(max(slope, _MIN_SILL_SHARE * sill), _MAX_SILL_SHARE * sill)
        return Kernel(variance or best_variance, psi, nu, family)

    scale = float(target @ target) + 1e-12 * sill**2

    def contrast(x: Array, _gradient: Array | None = None) -> float:
        residual = kernel_at(x)(distance) - target
        return float(residual @ residual) / scale

    if not is_free.any():
        return kernel_at(lower)
    return kernel_at(_minimise(contrast, lower, upper, np.array(_GRID_SIZES)[is_free]))
