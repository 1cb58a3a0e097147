"""A smoothed, coarse copy of a run, on which many designs can be fitted quickly.

This *sketch* serves the checks of timing, of late tissue, of the response's shape and of each
block. No map is made from it. Its voxels are cubes of 4 mm, and are called *sites* to tell them
from the run's voxels.

The *fit* of a design at a site is a likelihood-ratio statistic. The series and the design are
prewhitened for AR(1) noise, and the nuisance regressors are projected out of both. Then

    fit = -(dof - k / 2) log(1 - R^2) / inflation

where R^2 is the share of the site's variance that the design explains, k is the design's rank, and
dof the degrees of freedom that the nuisance leaves. In noise, a fit is about chi-squared with k
degrees of freedom, so for one regressor it is about z squared. Real noise fits any design better
than the model of the noise allows, and `without_inflation` divides that out.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from nibabel.affines import from_matvec
from scipy import ndimage, special

from ..geometry.grids import Array, Volume, lookup, unmask
from ..geometry.resampling import FWHM_PER_SIGMA
from .glm import Prewhitened, prewhitened_groups
from .nuisance import orthonormal_basis

#: The edge of a site.
SITE_MM = 4.0
#: The volume of a site.
SITE_ML = SITE_MM**3 / 1000
#: At the sites, AR(1) coefficients are cut to multiples of this. A coarse step leaves few groups.
SITE_AR_STEP = 0.1

# The constants below were set by judgement. The tables of docs/evidence/exams.md rest on them.

#: The Gaussian by which the sites are smoothed. With the cubes themselves, that is about 6 mm.
_SMOOTHING_FWHM_MM = 5.0
#: A cube is a site if, after smoothing, it holds over this share of the usual number of voxels.
_LEAST_FILLED_SHARE = 0.2
#: A voxel's noise is measured on at most so many pairs of successive volumes.
_NOISE_PAIRS = 60
#: This share of the median noise is added to each voxel's, so that no weight is unbounded.
_NOISE_FLOOR_SHARE = 0.1
#: The fits of noise are taken to be inflated by at most this factor.
_MOST_INFLATION = 2.0

#: A design's singular values under this count as zero. Its columns have length 1.
_RANK_TOLERANCE = 1e-6
#: Beyond this fit the chi-squared tail nears underflow, and z squared is continued linearly.
_LARGEST_EXACT_FIT = 1000


@dataclass(frozen=True)
class Sketch:
    """The ``series`` (volumes, sites) of a run, at the voxels of the mask of ``sites``."""

    sites: Volume
    series: Array

    @classmethod
    def of(cls, series: Array, points: Array) -> "Sketch":
        """Sketch a run's ``series`` (volumes, voxels), whose voxels lie at ``points`` (n, 3) in mm.

        Each voxel loses its mean over time. The voxels of each cube are summed, with less weight on
        the noisy ones, and the cubes are smoothed. A site's scale is arbitrary.
        """
        corner = points.min(axis=0)
        cubes = np.floor((points - corner) / SITE_MM + 0.5).astype(int)
        shape = tuple(cubes.max(axis=0) + 1)
        cube_of_voxel = np.ravel_multi_index(tuple(cubes.T), shape)
        voxel_count = len(cube_of_voxel)
        weights = _inverse_noise(series)
        weighted_sum = scipy.sparse.csr_array(
            (weights, (cube_of_voxel, np.arange(voxel_count))), shape=(np.prod(shape), voxel_count)
        )

        def smoothed_sums(values: Array) -> Array:
            sigma = _SMOOTHING_FWHM_MM / FWHM_PER_SIGMA / SITE_MM
            sums = (weighted_sum @ values).reshape(shape)
            return ndimage.gaussian_filter(sums, sigma, mode="constant")

        voxels_in_cube = smoothed_sums(1 / weights)  # The weights cancel, so this counts voxels.
        mask = voxels_in_cube > _LEAST_FILLED_SHARE * np.median(voxels_in_cube.flat[cube_of_voxel])
        sites = Volume(mask.astype(np.float32), mask, from_matvec(SITE_MM * np.eye(3), corner))
        mean = series.mean(axis=0)
        return cls(sites, np.array([smoothed_sums(volume - mean)[mask] for volume in series]))

    def fits(self, responses: Array, nuisance: Array, signed: bool) -> Array:
        """The fit (designs, sites) of each design in ``responses`` (designs, volumes, conditions).

        Each is fitted by itself, beside the ``nuisance`` (volumes, columns). If ``signed``, a fit
        is negative where the condition with the largest |t| lowers the signal.
        """
        fits = np.zeros((len(responses), self.series.shape[1]))
        # All designs share one estimate of the autocorrelation. A response that was left in the
        # residuals would pass for slow noise, so their principal components are regressed out.
        components = _principal_components(responses)
        groups = prewhitened_groups(self.series, nuisance, components, SITE_AR_STEP)
        for sites, group in groups:
            fits[:, sites] = _likelihood_ratios(group, responses, signed)
        rank = max(orthonormal_basis(response).shape[1] for response in responses)
        # Most sites do not respond, least of all to the worst design. So its median fit is noise.
        median_of_noise = np.median(np.abs(fits), axis=1).min()
        return without_inflation(fits, median_of_noise, rank)


def _inverse_noise(series: Array) -> Array:
    """A weight (voxels,) for each voxel, which is low in noisy ones, as at vessels and edges.

    The noise is the mean absolute change from one volume to the next.
    """
    starts = range(0, len(series) - 1, 1 + len(series) // _NOISE_PAIRS)
    noise = np.mean([np.abs(series[k + 1] - series[k]) for k in starts], axis=0)
    return 1 / (noise + _NOISE_FLOOR_SHARE * np.median(noise) + 1e-30)


def _principal_components(responses: Array) -> Array:
    """The leading time courses (volumes, m) of all ``responses`` (designs, volumes, conditions).

    There are two for each condition, but at most one for every eight volumes.
    """
    _, volumes, conditions = responses.shape
    centred = np.hstack(responses - responses.mean(axis=1, keepdims=True))
    components = np.linalg.svd(centred, full_matrices=False)[0]
    return components[:, : min(2 * conditions, volumes // 8)]


def _likelihood_ratios(group: Prewhitened, responses: Array, signed: bool) -> Array:
    """The fits (designs, sites) of the sites in one ``group``, with their inflation still in."""
    designs, volumes, conditions = responses.shape
    columns = group.prewhiten(np.hstack(list(responses)))
    columns = columns.reshape(volumes, designs, conditions).transpose(1, 0, 2)
    columns = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-30)

    # Each design is U S V'. The data's coordinates in the basis U give what it explains.
    u, singular_values, vt = np.linalg.svd(columns, full_matrices=False)
    is_nonzero = singular_values > _RANK_TOLERANCE
    bases = np.hstack(u * is_nonzero[:, None]).astype(np.float32)
    coordinates = (bases.T @ group.data).reshape(designs, conditions, -1)
    r_squared = np.minimum(np.square(coordinates).sum(axis=1) / group.sum_of_squares, 1 - 1e-6)
    rank = is_nonzero.sum(axis=1, keepdims=True, dtype="f4")
    fits = (rank / 2 - group.dof) * np.log1p(-r_squared)
    if not signed:
        return fits

    # V / S turns coordinates into coefficients. With rows of length 1, it gives each condition's
    # t times the site's noise. The sum of the highest and the lowest has the sign of the larger.
    inverse_values = is_nonzero / np.maximum(singular_values, _RANK_TOLERANCE)
    estimator = vt.transpose(0, 2, 1) * inverse_values[:, None]
    estimator /= np.linalg.norm(estimator, axis=2, keepdims=True) + 1e-30
    scaled_t = estimator.astype(np.float32) @ coordinates
    return np.copysign(fits, scaled_t.max(axis=1) + scaled_t.min(axis=1))


def without_inflation(fits: Array, median_of_noise: float, parameters: int) -> Array:
    """The ``fits`` divided by the factor by which those of noise exceed chi-squared.

    That is the ratio of ``median_of_noise`` to the median of chi-squared with as many degrees of
    freedom as the design has ``parameters``. It is kept from 1 to `_MOST_INFLATION`.
    """
    inflation = median_of_noise / special.chdtri(max(parameters, 1), 0.5)
    return (fits / np.clip(inflation, 1.0, _MOST_INFLATION)).astype(np.float32)


def at_sites(values: Array, sites: Volume, other_sites: Volume) -> Array:
    """Carry ``values`` (..., sites) to the sites of another run, by nearest neighbour.

    A site of the other run that lies outside ``sites`` gets zero.
    """
    numbers = unmask(np.arange(1, values.shape[-1] + 1), sites.mask)
    nearest = lookup(numbers, sites.affine, other_sites.points)
    return np.where(nearest > 0, values[..., nearest - 1], 0)


def as_z(fits: Array, conditions: int) -> Array:
    """The z whose two-sided p is that of each fit, as chi-squared with ``conditions`` degrees.

    A negative fit gives zero.

    >>> as_z(np.array([16.0, -9.0]), 1).round(1), as_z(np.array([27.0]), 5).round(1)
    (array([4., 0.]), array([4.]))
    """
    fits = np.maximum(fits, 0).astype(float)
    p = special.chdtrc(conditions, np.minimum(fits, _LARGEST_EXACT_FIT))
    return np.sqrt(special.ndtri(p / 2) ** 2 + np.maximum(fits - _LARGEST_EXACT_FIT, 0))


def best_delays(fits: Array, delays: Array) -> tuple[Array, Array]:
    """The delay (sites,) at which each site's ``fits`` (delays, sites) peak, and its highest fit.

    The ``delays`` are a second apart. A parabola through the highest fit and its two neighbours
    places the peak between them, unless that fit is the first or the last.

    >>> best_delays(np.array([[0.0], [3], [3], [0]]), np.arange(4.0))
    (array([1.5]), array([3.]))
    """
    best = fits.argmax(axis=0)
    last = len(fits) - 1
    sites = np.arange(fits.shape[1])
    before = fits[np.maximum(best - 1, 0), sites]
    highest = fits[best, sites]
    after = fits[np.minimum(best + 1, last), sites]
    to_vertex = (after - before) / np.maximum(2 * (2 * highest - before - after), 1e-9)
    has_neighbours = (best > 0) & (best < last)
    return delays[best] + to_vertex * has_neighbours, highest
