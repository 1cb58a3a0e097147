"""The paper's 2D study: how well each model recovers active regions in one slice.

The true field μ is a fixed activation plus a background drawn from the Gaussian process. The fine
image is μ + ε, and the standard one Wμ + η, with white noise and kriging weights W. The design
follows Whiteman et al. (2022), and docs/evidence/reproduction.md compares the results.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse
from scipy import ndimage

from ..geometry.grids import Array, Volume
from ..model.algebra.kriging import kriging_weights
from ..model.algebra.problem import Coarse
from ..model.algebra.torus import Torus, embed
from ..model.covariance.kernels import Kernel
from ..model.decision import activation
from ..model.paper import Images, fit_problem, fit_standard
from ..model.samplers.chains import Posterior, Runtime
from ..options.stages import ChainOptions
from .fields import centred_grid, draw_field, radius

#: The exponent of each kernel.
KERNELS = {"Exponential": 1.0, "Gaussian": 2.0}
#: The fine image's signal-to-noise ratios.
SNRS = (0.1, 0.2)
#: The standard image's SNR over the fine one's.
RATIOS = (1, 2, 4)
METHODS = ("Dual", "High", "Naive", "Std")
#: The paper's counts of voxels.
FINE_VOXELS = 4722
STANDARD_VOXELS = 1853
ACTIVE_VOXELS = 450
#: The numbers of discoveries at which ROC curves are traced.
COUNTS = np.unique(np.r_[np.geomspace(1, FINE_VOXELS, 120).astype(int), ACTIVE_VOXELS, FINE_VOXELS])
#: The Std model keeps so many draws.
_KRIGED_DRAWS = 100
#: The edge of a fine voxel.
_FINE_MM = 1.8
#: The edge of a standard voxel.
_STANDARD_MM = 3.0
#: The kriging neighbourhood reaches to where the correlation has fallen to this.
_CORRELATION_AT_REACH = 0.05
#: The FWHM of a Gaussian, in standard deviations.
_FWHM_PER_SD = 2.3548

#: The paper's MSE and false negatives (%), for each kernel, ratio and SNR, in the order of METHODS.
PAPER = {
    ("Exponential", 1, 0.1): ((0.20, 31.8), (0.23, 34.0), (0.30, 43.6), (0.47, 43.1)),
    ("Exponential", 1, 0.2): ((0.17, 29.3), (0.20, 31.0), (0.29, 43.0), (0.43, 40.6)),
    ("Exponential", 2, 0.1): ((0.18, 30.6), (0.23, 34.0), (0.29, 42.7), (0.43, 40.6)),
    ("Exponential", 2, 0.2): ((0.15, 28.5), (0.20, 31.0), (0.29, 42.4), (0.41, 40.5)),
    ("Exponential", 4, 0.1): ((0.16, 29.5), (0.23, 34.0), (0.29, 42.3), (0.41, 40.5)),
    ("Exponential", 4, 0.2): ((0.14, 27.9), (0.20, 31.0), (0.28, 42.1), (0.40, 40.8)),
    ("Gaussian", 1, 0.1): ((0.24, 29.8), (0.28, 34.1), (0.25, 34.5), (0.59, 50.0)),
    ("Gaussian", 1, 0.2): ((0.17, 24.2), (0.21, 27.1), (0.19, 27.1), (0.58, 43.5)),
    ("Gaussian", 2, 0.1): ((0.21, 27.5), (0.28, 34.1), (0.24, 33.3), (0.58, 43.5)),
    ("Gaussian", 2, 0.2): ((0.15, 22.8), (0.21, 27.1), (0.18, 26.4), (0.57, 38.6)),
    ("Gaussian", 4, 0.1): ((0.18, 25.0), (0.28, 34.1), (0.24, 33.0), (0.57, 38.6)),
    ("Gaussian", 4, 0.2): ((0.12, 21.1), (0.21, 27.1), (0.18, 25.9), (0.54, 34.8)),
}


@dataclass(frozen=True)
class PlaneDesign:
    """The two slices, the activation (n,), and the background's kernel with what it implies."""

    fine: Volume
    standard: Volume
    signal: Array
    kernel: Kernel
    torus: Torus
    weights: scipy.sparse.csr_array


def _slice(edge: float, voxels: int) -> Volume:
    """An ellipse with the proportions of a midsagittal section, of exactly so many voxels."""
    affine, points = centred_grid((190.0, 140.0, 1.0), (edge, edge, edge))
    distance = radius(points, (0.1, 0.2, 0), (1.4, 1.0, 1.0))
    mask = distance <= np.sort(distance, axis=None)[voxels - 1]
    return Volume(np.zeros(mask.shape), mask, affine)


def _signal(fine: Volume) -> Array:
    """A T, a disc and a four-voxel square, smoothed by 6 mm, doubled, and cut below 0.4.

    The paper gives no sizes but the total, so the disc grows until that is reached.
    """
    shapes = np.zeros(fine.mask.shape)
    shapes[22:44, 47:51] = 1  # The bar of the T.
    shapes[31:35, 29:47] = 1  # Its stem.
    shapes[56:58, 20:22] = 1  # The square.
    sd_voxels = 6 / _FINE_MM / _FWHM_PER_SD
    points = np.moveaxis(np.indices(shapes.shape), 0, -1)
    for voxel in np.argsort(radius(points, (72.3, 44.1, 0), 1.0), axis=None):
        shapes.flat[voxel] = 1
        smoothed = 2 * ndimage.gaussian_filter(shapes, sd_voxels, axes=(0, 1))[fine.mask]
        if np.count_nonzero(smoothed >= 0.4) >= ACTIVE_VOXELS:
            break
    return smoothed * (smoothed >= np.sort(smoothed)[-ACTIVE_VOXELS])


@cache
def design(kernel_name: str) -> PlaneDesign:
    """The parts that all replicates share."""
    fine = _slice(_FINE_MM, FINE_VOXELS)
    standard = _slice(_STANDARD_MM, STANDARD_VOXELS)
    kernel = Kernel.from_fwhm(0.2, 6.0, KERNELS[kernel_name])
    reach = kernel.reach(_CORRELATION_AT_REACH)
    weights = kriging_weights(fine.mask, fine.affine, standard.points, kernel, reach)
    torus = embed(fine.mask, fine.affine, kernel)
    return PlaneDesign(fine, standard, _signal(fine), kernel, torus, weights)


def with_noise(mean: Array, snr: float, rng: np.random.Generator) -> Array:
    """Data whose white noise has the variance mean(μ²) / SNR."""
    return rng.normal(mean, np.sqrt(np.square(mean).mean() / snr))


def _score(posterior: Posterior, truth: Array, active: Array) -> Array:
    """The mean squared error, and then the true positives among the strongest `COUNTS` voxels."""
    strength = activation(posterior.mean, posterior.variance, posterior.scores)
    true_positives = active[np.argsort(-strength, kind="stable")].cumsum()[COUNTS - 1]
    return np.r_[np.square(posterior.mean - truth).mean(), true_positives]


def replicate(kernel_name: str, snr: float, seed: int, number: int) -> Array:
    """Scores (ratios, methods, 1 + counts): the MSE, then the true positives at each count."""
    parts = design(kernel_name)
    rng = np.random.default_rng([seed, number, int(KERNELS[kernel_name]), SNRS.index(snr)])
    kernel = parts.kernel
    mask = parts.fine.mask
    run = Runtime()
    settings = ChainOptions(seed=int(rng.integers(2**31)))
    truth = parts.signal + draw_field(rng, parts.torus)
    fine = parts.fine.filled(with_noise(truth, snr, rng))
    high = fit_problem(Images(fine, mask).problem("high", kernel), "pathwise", settings, run)
    scores = []
    for ratio in RATIOS:
        standard = parts.standard.filled(with_noise(parts.weights @ truth, snr * ratio, rng))
        images = Images(fine, mask, [Coarse(standard.values, parts.weights)])
        dual = fit_problem(images.problem("dual", kernel), "pathwise", settings, run)
        naive = fit_problem(images.problem("naive", kernel), "pathwise", settings, run)
        kriged = ChainOptions(seed=settings.seed, nsave=_KRIGED_DRAWS)
        reach = kernel.reach(_CORRELATION_AT_REACH)
        std = fit_standard(standard, mask, fine.affine, kernel, reach, "pathwise", kriged, run)
        scores.append([_score(each, truth, parts.signal > 0) for each in (dual, high, naive, std)])
    return np.array(scores)
