"""The empirical covariogram and the minimum contrast estimate of a kernel."""

import itertools
from dataclasses import dataclass

import nlopt
import numpy as np
import scipy.fft

from ...errors import DataError
from ...geometry.grids import Array, Volume, bounding_box
from ...options.stages import EXPONENT
from .kernels import POWERED_EXPONENTIAL, Kernel

CUBE_LAG = 18
AXIS_LAG = 25


@dataclass(frozen=True)
class Covariogram:
    """The variance ``sill``, and the mean ``covariance`` at each distinct positive ``distance``.

    The paper weights each offset by one over the number of offsets at its distance. Unweighted
    least squares on these means has the same minimum.
    """

    sill: float
    distance: Array
    covariance: Array


def scan_offsets() -> Array:
    """The paper's offsets (m, 3): zero, half of the cube, and the axes beyond it."""
    side = np.arange(-CUBE_LAG, CUBE_LAG + 1)
    cube = np.stack(np.meshgrid(side, side, side, indexing="ij"), axis=-1).reshape(-1, 3)
    axes = [lag * np.eye(3, dtype=int) for lag in range(CUBE_LAG + 1, AXIS_LAG + 1)]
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
    reach = np.abs(offsets[inside]).max(axis=0, initial=0)
    shape = [scipy.fft.next_fast_len(int(n), real=True) for n in mask.shape + reach]
    y = scipy.fft.rfftn(data, shape)
    m = scipy.fft.rfftn(mask, shape)
    ahead = tuple(offsets[inside].T)
    behind = tuple(-offsets[inside].T)
    pairs = np.rint(scipy.fft.irfftn(m.conj() * m, shape)[ahead])
    products = scipy.fft.irfftn(y.conj() * y, shape)[ahead]
    sums = scipy.fft.irfftn(y.conj() * m, shape)
    pairs[pairs < 2] = np.nan
    covariance = np.full(len(offsets), np.nan)
    covariance[inside] = (products - sums[ahead] * sums[behind] / pairs) / (pairs - 1)
    return covariance


def empirical_covariogram(volume: Volume) -> Covariogram:
    """Summarise an image by its covariance at each distance."""
    offsets = scan_offsets()[1:]
    covariance = offset_covariances(volume, offsets)
    known = np.isfinite(covariance)
    # Rounding lets lengths that differ only by the header's float32 error count as ties.
    lengths = np.linalg.norm(offsets[known] @ volume.affine[:3, :3].T, axis=1)
    order = np.argsort(lengths)
    lengths = lengths[order]
    covariance = covariance[known][order]
    tie = np.cumsum(np.diff(lengths, prepend=-1.0) > 1e-4) - 1
    counts = np.bincount(tie)
    return Covariogram(
        float(volume.values.var(ddof=1, dtype=float)),
        np.bincount(tie, lengths) / counts,
        np.bincount(tie, covariance) / counts,
    )


def minimum_contrast(
    covariogram: Covariogram,
    family: str = POWERED_EXPONENTIAL,
    variance: float | None = None,
    bandwidth: float | None = None,
    exponent: float | None = EXPONENT,
) -> Kernel:
    """Fit the parameters given as ``None`` by least squares, with COBYLA.

    The constraints are the paper's: the variance lies below the sill, the exponent is at most
    2, and the bandwidth is at most the exponent. The best variance has a closed form, so the
    search runs over the width and the exponent only. It starts from the best point of a coarse
    scan, because the contrast can have several minima.
    """
    given = [1.0 if value is None else value for value in (variance, bandwidth, exponent)]
    checked = Kernel(given[0], given[1], given[2], family)
    if None not in (variance, bandwidth, exponent):
        return checked
    distance = covariogram.distance
    target = covariogram.covariance
    sill = covariogram.sill
    if len(distance) < 3 or not sill > 1e-8:
        raise DataError("too few varying voxels to estimate the covariance")
    scale = float(target @ target) + 1e-12 * sill**2
    free = np.array([bandwidth is None, exponent is None])
    lower = np.log([distance[0] / 10, min(max(0.1, bandwidth or 0), 1.99)])[free]
    upper = np.log([distance[-1], 2.0])[free]

    def kernel(x: Array) -> Kernel:
        values = np.exp(np.clip(x, lower, upper)).tolist()
        nu = exponent or min(values[-1], 2.0)
        psi = bandwidth or min(Kernel.from_fwhm(1.0, values[0], nu, family).bandwidth, nu)
        shape = Kernel(1.0, psi, nu, family)(distance)
        best = float(shape @ target) / (float(shape @ shape) + 1e-300)
        return Kernel(variance or min(max(best, 1e-4 * sill), 0.999 * sill), psi, nu, family)

    def contrast(x: Array, _gradient: Array | None = None) -> float:
        residual = kernel(x)(distance) - target
        return float(residual @ residual) / scale

    if not free.any():
        return kernel(lower)
    ladders = [
        np.linspace(*ends) for ends in zip(lower, upper, np.array([32, 8])[free], strict=True)
    ]
    start = min((np.array(point) for point in itertools.product(*ladders)), key=contrast)
    search = nlopt.opt(nlopt.LN_COBYLA, len(start))
    search.set_min_objective(contrast)
    search.set_lower_bounds(lower)
    search.set_upper_bounds(upper)
    search.set_initial_step(np.minimum(0.1, (upper - lower) / 4))
    search.set_xtol_abs(1e-7)
    search.set_maxeval(10_000)
    try:
        return kernel(search.optimize(start))
    except nlopt.RoundoffLimited:
        return kernel(start)
