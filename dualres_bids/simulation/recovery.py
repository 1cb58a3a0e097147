"""The supplement's study of how well minimum contrast recovers a correlation function.

Each image is a Gaussian process of variance 1, plus white noise of variance 1 / SNR, on voxels of
1 mm. docs/evidence/reproduction.md compares the results with those of Whiteman et al. (2022).
"""

from functools import cache

import numpy as np

from ..geometry.grids import Array, Volume, unmask
from ..model.algebra.torus import Torus, embed
from ..model.covariance.covariogram import empirical_covariogram, minimum_contrast
from ..model.covariance.kernels import Kernel
from .fields import draw_field
from .plane import KERNELS

#: The distances in mm over which bias and variance are averaged.
DISTANCES = np.linspace(0, 15, 1000)
SNR = 0.2
#: The paper's bias and variance for each kernel and FWHM.
PAPER = {
    ("Exponential", 2): (-6.73e-3, 8.46e-4),
    ("Exponential", 6): (-6.04e-2, 7.22e-3),
    ("Exponential", 10): (-1.47e-1, 1.56e-2),
    ("Gaussian", 2): (6.70e-3, 1.17e-3),
    ("Gaussian", 6): (-3.86e-3, 3.45e-3),
    ("Gaussian", 10): (-3.07e-2, 1.73e-2),
}
_MASK = np.ones((32, 32, 16), bool)


def true_kernel(name: str, fwhm: int) -> Kernel:
    """The kernel from which the images are drawn."""
    return Kernel.from_fwhm(1.0, fwhm, KERNELS[name])


@cache
def _torus(name: str, fwhm: int) -> Torus:
    return embed(_MASK, np.eye(4), true_kernel(name, fwhm))


def replicate(name: str, fwhm: int, seed: int, number: int) -> Array:
    """The correlation at `DISTANCES` that one noisy image gives, with every parameter free."""
    rng = np.random.default_rng([seed, number, int(KERNELS[name]), fwhm])
    values = rng.normal(draw_field(rng, _torus(name, fwhm)), SNR**-0.5)
    covariogram = empirical_covariogram(Volume(unmask(values, _MASK), _MASK, np.eye(4)))
    return minimum_contrast(covariogram, exponent=None).correlation(DISTANCES)
