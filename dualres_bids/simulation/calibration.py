"""Whether the posterior is calibrated on data drawn from the model.

A field μ is drawn from the prior, and seen as a fine image μ + ε and a standard image Wμ + η,
with white noise and kriging weights W. If the sampler is right, the rank of any function of μ among
the same function of posterior draws is uniform, and 95% intervals cover 95% of μ. The design is
ours, and docs/evidence/reproduction.md has its results.
"""

from functools import cache

import numpy as np
import scipy.sparse
from scipy import special

from ..geometry.grids import Array, Volume
from ..geometry.rigid import rigid_matrix
from ..model.algebra.kriging import kriging_weights
from ..model.algebra.problem import Coarse
from ..model.algebra.torus import Torus, embed
from ..model.covariance.covariogram import empirical_covariogram, minimum_contrast
from ..model.covariance.kernels import Kernel
from ..model.paper import Images, fit_problem
from ..model.samplers.chains import Posterior, Runtime
from ..options.stages import ChainOptions
from .fields import centred_grid, draw_field

KERNEL = Kernel.from_fwhm(0.9, 8.0, 1.0)
#: The noise variances of the fine and the standard image.
_NOISE_VARIANCES = (2.3, 1.2)
#: The truth is ranked among this many draws, which gives 40 equally likely ranks.
RANKED_DRAWS = 39
#: The ranks are counted in so many bins.
BINS = 8
#: The functions of the field that are ranked.
QUANTITIES = ("corner voxel", "central voxel", "mean of the field", "roughness")
#: The extent of the image on which ranks are tested.
_SMALL_MM = (22.0, 20.0, 16.0)
#: The extent of an image that is large enough to estimate the kernel from.
_LARGE_MM = (96.0, 96.0, 72.0)
#: The radius of the kriging neighbourhood.
_KRIGING_RADIUS_MM = 6.0
#: HMC keeps so many draws, of which every tenth is ranked.
_HMC_DRAWS = 10 * RANKED_DRAWS


def _weights(fine: Volume, standard: Volume, kernel: Kernel) -> scipy.sparse.csr_array:
    return kriging_weights(fine.mask, fine.affine, standard.points, kernel, _KRIGING_RADIUS_MM)


def _blank(extent: tuple[float, ...], edge: float) -> Volume:
    affine, points = centred_grid(extent, (edge,) * 3)
    shape = points.shape[:3]
    return Volume(np.zeros(shape), np.ones(shape, bool), affine)


@cache
def _grids(extent: tuple[float, ...]) -> tuple[Volume, Volume, scipy.sparse.csr_array]:
    """The fine grid, a standard one that is a little smaller and askew, and the true weights."""
    fine = _blank(extent, 2.0)
    askew = rigid_matrix(np.array([0.4, 0, 0, 0.03, 0, 0.05]), np.zeros(3))
    standard = _blank(tuple(0.9 * side for side in extent), 3.0).moved(askew)
    return fine, standard, _weights(fine, standard, KERNEL)


@cache
def _prior(extent: tuple[float, ...]) -> Array | Torus:
    """The prior's torus; or for the small image a Cholesky factor, and not by the torus."""
    fine = _grids(extent)[0]
    if extent != _SMALL_MM:
        return embed(fine.mask, fine.affine, KERNEL)
    return np.linalg.cholesky(KERNEL(np.linalg.norm(fine.points[:, None] - fine.points, axis=2)))


def _dataset(rng: np.random.Generator, extent: tuple[float, ...]) -> tuple[Array, Volume, Volume]:
    """A true field (n,), and its fine and its standard image."""
    fine, standard, weights = _grids(extent)
    prior = _prior(extent)
    if isinstance(prior, Torus):
        truth = draw_field(rng, prior)
    else:
        truth = prior @ rng.normal(size=len(prior))
    fine_variance, standard_variance = _NOISE_VARIANCES
    fine_values = rng.normal(truth, fine_variance**0.5)
    standard_values = rng.normal(weights @ truth, standard_variance**0.5)
    return truth, fine.filled(fine_values), standard.filled(standard_values)


def _coverage(posterior: Posterior, truth: Array) -> float:
    """The share of voxels whose 95% interval holds the truth."""
    errors = np.abs(truth - posterior.mean) / np.sqrt(posterior.variance)
    return float((errors <= special.ndtri(0.975)).mean())


def replicate(sampler: str, seed: int, number: int) -> Array:
    """The truth's rank in each of `QUANTITIES`, then the share of it inside its 95% intervals."""
    rng = np.random.default_rng([seed, number, 5])
    truth, fine, standard = _dataset(rng, _SMALL_MM)
    draws: list[Array] = []
    if sampler == "hmc":
        settings = ChainOptions(seed=number, chains=1, nsave=_HMC_DRAWS)
    else:
        settings = ChainOptions(seed=number)
    images = Images(fine, fine.mask, [Coarse(standard.values, _grids(_SMALL_MM)[2])])
    run = Runtime(sink=lambda draw, _noise: draws.append(draw))
    posterior = fit_problem(images.problem("dual", KERNEL), sampler, settings, run)

    def quantities(field: Array) -> list[float]:
        volume = fine.filled(field).data
        middle = volume[tuple(n // 2 for n in volume.shape)]
        return [field[0], middle, field.mean(), np.square(np.diff(volume)).mean()]

    thinned = draws[:: len(draws) // RANKED_DRAWS][:RANKED_DRAWS]
    ranks = (np.array([quantities(draw) for draw in thinned]) < quantities(truth)).sum(axis=0)
    return np.r_[ranks, _coverage(posterior, truth)]


def estimated_replicate(seed: int, number: int) -> Array:
    """Coverage on a larger image, with the true kernel and with one estimated from the data."""
    truth, fine, standard = _dataset(np.random.default_rng([seed, number, 6]), _LARGE_MM)

    def coverage_with(kernel: Kernel, weights: scipy.sparse.csr_array) -> float:
        images = Images(fine, fine.mask, [Coarse(standard.values, weights)])
        problem = images.problem("dual", kernel)
        posterior = fit_problem(problem, "pathwise", ChainOptions(seed=number), Runtime())
        return _coverage(posterior, truth)

    estimate = minimum_contrast(empirical_covariogram(standard))
    with_truth = coverage_with(KERNEL, _grids(_LARGE_MM)[2])
    with_estimate = coverage_with(estimate, _weights(fine, standard, estimate))
    return np.array([with_truth, with_estimate])


def histogram(ranks: Array) -> Array:
    """Counts of ``ranks`` in `BINS` equally likely bins."""
    return np.bincount(ranks.astype(int) * BINS // (RANKED_DRAWS + 1), minlength=BINS)


def uniformity(ranks: Array) -> float:
    """The p-value of a chi-squared test that the ranks are uniform."""
    expected = len(ranks) / BINS
    return float(special.chdtrc(BINS - 1, np.square(histogram(ranks) - expected).sum() / expected))
