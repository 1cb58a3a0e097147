"""Whether the posterior is calibrated on data drawn from the model."""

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
NOISE = (2.3, 1.2)
#: The truth is ranked among this many draws, which gives 40 equally likely ranks.
RANKED_DRAWS = 39
BINS = 8
QUANTITIES = ("corner voxel", "central voxel", "mean of the field", "roughness")
SMALL = (22.0, 20.0, 16.0)
LARGE = (96.0, 96.0, 72.0)
_RADIUS = 6.0


def _weights(fine: Volume, standard: Volume, kernel: Kernel) -> scipy.sparse.csr_array:
    return kriging_weights(fine.mask, fine.affine, standard.points, kernel, _RADIUS)


@cache
def _grids(extent: tuple[float, ...]) -> tuple[Volume, Volume, scipy.sparse.csr_array]:
    volumes = []
    for edge, scale in ((2.0, 1.0), (3.0, 0.9)):
        affine, points = centred_grid(tuple(scale * side for side in extent), (edge,) * 3)
        volumes.append(Volume(np.zeros(points.shape[:3]), np.ones(points.shape[:3], bool), affine))
    fine = volumes[0]
    standard = volumes[1].moved(rigid_matrix(np.array([0.4, 0, 0, 0.03, 0, 0.05]), np.zeros(3)))
    return fine, standard, _weights(fine, standard, KERNEL)


@cache
def _prior(extent: tuple[float, ...]) -> Array | Torus:
    """A dense root of the covariance where that is small, so that the torus is tested too."""
    fine = _grids(extent)[0]
    if extent != SMALL:
        return embed(fine.mask, fine.affine, KERNEL)
    return np.linalg.cholesky(KERNEL(np.linalg.norm(fine.points[:, None] - fine.points, axis=2)))


def _dataset(rng: np.random.Generator, extent: tuple[float, ...]) -> tuple[Array, Volume, Volume]:
    (fine, standard, weights) = _grids(extent)
    prior = _prior(extent)
    truth = (
        draw_field(rng, prior) if isinstance(prior, Torus) else prior @ rng.normal(size=len(prior))
    )
    high = rng.normal(truth, NOISE[0] ** 0.5)
    low = rng.normal(weights @ truth, NOISE[1] ** 0.5)
    return truth, fine.filled(high), standard.filled(low)


def _coverage(posterior: Posterior, truth: Array) -> float:
    errors = np.abs(truth - posterior.mean) / np.sqrt(posterior.variance)
    return float((errors <= special.ndtri(0.975)).mean())


def replicate(sampler: str, seed: int, number: int) -> Array:
    """The truth's rank in each of `QUANTITIES`, then the share of it inside its 95% intervals."""
    rng = np.random.default_rng([seed, number, 5])
    truth, fine, standard = _dataset(rng, SMALL)
    draws: list[Array] = []
    settings = (
        ChainOptions(seed=number, chains=1, nsave=390)
        if sampler == "hmc"
        else ChainOptions(seed=number)
    )
    images = Images(fine, fine.mask, [Coarse(standard.values, _grids(SMALL)[2])])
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
    truth, fine, standard = _dataset(np.random.default_rng([seed, number, 6]), LARGE)
    estimate = minimum_contrast(empirical_covariogram(standard))
    shares = []
    for kernel, weights in (
        (KERNEL, _grids(LARGE)[2]),
        (estimate, _weights(fine, standard, estimate)),
    ):
        problem = Images(fine, fine.mask, [Coarse(standard.values, weights)]).problem(
            "dual", kernel
        )
        shares.append(
            _coverage(fit_problem(problem, "pathwise", ChainOptions(seed=number), Runtime()), truth)
        )
    return np.array(shares)


def histogram(ranks: Array) -> Array:
    """Counts of ``ranks`` in `BINS` equally likely bins."""
    return np.bincount(ranks.astype(int) * BINS // (RANKED_DRAWS + 1), minlength=BINS)


def uniformity(ranks: Array) -> float:
    """The p-value of a chi-squared test that the ranks are uniform."""
    expected = len(ranks) / BINS
    return float(special.chdtrc(BINS - 1, np.square(histogram(ranks) - expected).sum() / expected))
