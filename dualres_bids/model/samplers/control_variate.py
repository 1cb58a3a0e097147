"""Posterior variances from few draws: most of each is known in closed form.

The plain variance of 40 draws is off by 22%. But away from the mask's edge the posterior is nearly
stationary, and a stationary field's variance is one FFT. So each draw gets a stationary control
variate, made of the same random numbers, and only the small difference between the two is averaged.
This is equation (M3) of docs/method/paper.md:

A draw's deviation from the mean is ``e = Q^-1 b``, where Q is the posterior precision and b has
covariance Q. Pass the same b through a stationary filter G close to ``Q^-1``. Then the control
``c = G b`` has ``Cov(e_i, c_i) = G_ii`` exactly, and for any fixed number a

    Var(e_i) = [2 a G_ii - a^2 Var(c_i)] + Var(e_i - a c_i).

The code calls the bracket ``known``, and ``e - a c`` the ``remainder``. Var(c_i) is a convolution,
but for the coarse images' share. Only that share and the remainder, a few percent of the whole, are
left to Monte Carlo. A poor filter costs precision, never bias.
"""

import numpy as np

from ...geometry.grids import Array
from ..algebra.problem import Problem
from ..algebra.torus import Torus
from .prior import PriorDraw


class ControlVariate:
    """The stationary filter G, and each voxel's regression coefficient a.

    G is ``(K^-1 + p I)^-1``, where p is the data's mean precision at the variances ``noise``.
    """

    def __init__(self, problem: Problem, torus: Torus, noise: Array) -> None:
        self._problem = problem
        self._torus = torus
        ones = np.ones_like(problem.fine)
        coarse_precision = problem.transposed @ (problem.weights @ ones / problem.per_row(noise))
        precision = np.float32(1 / noise[0] + max(coarse_precision.mean(), 0))
        shrinkage = 1 / (1 + precision * torus.eigenvalues)
        eigenvalues = torus.eigenvalues * shrinkage
        # G K^(-1/2), which takes the white noise of a prior draw to its part of the control.
        self._white_filter = torus.amplitudes * shrinkage
        # G itself, with the inverse transform's normalisation.
        self._filter = eigenvalues / np.float32(torus.size)

        # Var(c) has a part from the prior, one from the fine noise, and one from the coarse noise.
        squared = torus.squared_kernel(eigenvalues)
        diagonal = torus.average(eigenvalues)
        from_prior = torus.average(eigenvalues * shrinkage)
        from_fine = torus.filter(problem.observed.astype(np.float32), squared)
        rough_from_coarse = np.maximum(torus.filter(coarse_precision, squared), 0)
        rough_variance = from_prior + from_fine / noise[0] + rough_from_coarse

        a = (diagonal / rough_variance).astype(np.float32)
        self._coefficient = a
        self._known_without_noise = a * np.float32(2 * diagonal) - a**2 * np.float32(from_prior)
        self._known_per_fine_precision = a**2 * from_fine
        #: Half of the bound ``Var(e) >= Cov(e, c)^2 / Var(c)``, since Var(c) is only rough.
        self.floor = a * np.float32(diagonal / 2)

    def variance_terms(
        self, deviation: Array, prior: PriorDraw, noise: Array
    ) -> tuple[Array, Array]:
        """One draw's remainder (n,), and an unbiased estimate (n,) of the known term.

        ``prior`` holds the random numbers from which ``deviation`` (n,) was made, at the noise
        variances ``noise``.
        """
        problem = self._problem
        torus = self._torus
        spectrum = torus.transform(prior.fine_noise * np.float32(-1 / noise[0]))
        spectrum *= self._filter
        spectrum += prior.white * self._white_filter
        control = torus.inverse_transform(spectrum, np.float32(1))
        fine_precision = np.float32(1 / noise[0])
        known = self._known_without_noise - self._known_per_fine_precision * fine_precision
        if len(problem.coarse):
            coarse_noise = problem.transposed @ (prior.coarse_noise / problem.per_row(noise))
            from_coarse = torus.inverse_transform(torus.transform(coarse_noise), self._filter)
            control -= from_coarse
            known -= np.square(self._coefficient * from_coarse)
        return deviation - self._coefficient * control, known


class VarianceSums:
    """Running sums of the draws' variance terms, at ``size`` voxels."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self._remainders = np.zeros(size)
        self._terms = np.zeros(size)
        self._squared_terms = np.zeros(size)

    def add(self, remainder: Array, known: Array) -> None:
        """Take in the result of `ControlVariate.variance_terms`."""
        term = remainder * remainder + known
        self.count += 1
        self._remainders += remainder
        self._terms += term
        self._squared_terms += np.square(term, dtype=float)

    def variance(self, shift: Array) -> Array:
        """The variance (n,) about the point ``shift`` (n,) away from the centre."""
        return (self._terms - 2 * shift * self._remainders) / self.count + shift**2

    def relative_error(self) -> Array:
        """The standard deviation's measured Monte Carlo error (n,), as a share of it."""
        mean = self._terms / self.count
        variance_of_terms = np.maximum(self._squared_terms / self.count - mean**2, 0)
        error_of_mean = np.sqrt(variance_of_terms / max(self.count - 1, 1))
        return error_of_mean / (2 * np.maximum(np.abs(mean), 1e-30))
