"""Isotropic covariance functions of a distance d in millimetres.

powered exponential    tau^2 exp(-psi d^nu)              (the paper's equation 5)
rational quadratic     tau^2 (1 + psi d^2 / nu)^-nu
"""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np

from ...errors import ParameterError
from ...geometry.grids import Array
from ...options.stages import Family, check_kernel

FAMILIES: tuple[Family, ...] = get_args(Family)
POWERED_EXPONENTIAL, RATIONAL_QUADRATIC = FAMILIES


@dataclass(frozen=True)
class Kernel:
    """A covariance function with the ``variance`` tau^2, ``bandwidth`` psi and ``exponent`` nu.

    >>> round(Kernel(0.887, 0.135, 1.0).fwhm, 2)
    10.27
    """

    variance: float
    bandwidth: float
    exponent: float = 1.0
    family: str = POWERED_EXPONENTIAL

    def __post_init__(self) -> None:
        if self.family not in FAMILIES:
            raise ParameterError(f"Unknown kernel {self.family!r}; use {' or '.join(FAMILIES)}.")
        check_kernel(
            self.family, variance=self.variance, bandwidth=self.bandwidth, exponent=self.exponent
        )

    @classmethod
    def from_fwhm(
        cls, variance: float, fwhm: float, exponent: float, family: str = POWERED_EXPONENTIAL
    ) -> "Kernel":
        """The kernel whose correlation is one half at ``fwhm / 2`` mm."""
        if family == RATIONAL_QUADRATIC:
            bandwidth = exponent * (2 ** (1 / exponent) - 1) / (fwhm / 2) ** 2
        else:
            bandwidth = math.log(2) / (fwhm / 2) ** exponent
        return cls(variance, bandwidth, exponent, family)

    def correlation(self, distance: Array) -> Array:
        """Correlation at each ``distance`` in millimetres."""
        if self.family == RATIONAL_QUADRATIC:
            return (1 + self.bandwidth / self.exponent * distance**2) ** -self.exponent
        return np.exp(-self.bandwidth * distance**self.exponent)

    def __call__(self, distance: Array) -> Array:
        """Covariance at each ``distance`` in millimetres."""
        return self.variance * self.correlation(distance)

    def reach(self, correlation: float) -> float:
        """The distance in mm at which the correlation has fallen to ``correlation``."""
        # The two caps only keep the exponentials from overflowing.
        decay = -math.log(correlation)
        if self.family == RATIONAL_QUADRATIC:
            growth = math.expm1(min(decay / self.exponent, 100))
            return math.sqrt(growth * self.exponent / self.bandwidth)
        return math.exp(min(math.log(decay / self.bandwidth) / self.exponent, 50))

    @property
    def fwhm(self) -> float:
        """Full width at half maximum in millimetres."""
        return 2 * self.reach(0.5)
