"""Posterior variances from few draws: most of each is known in closed form.

The plain variance of 40 draws is off by 22%. But away from the mask's edge the posterior is nearly
stationary, and a stationary field's variance is one FFT. So each draw gets a stationary twin, made
of the same random numbers, and only the small difference between the two is averaged. This is
equation (M3) of docs/method/paper.md:

A draw's deviation from the mean is ``e = Q^-1 b``, where Q is the posterior precision and b has
covariance Q. Pass the same b through a stationary filter G close to ``Q^-1``. Then the twin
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
    """The stationary filter, scaled at each voxel by its regression coefficient a."""

    def __init__(self, problem: Problem, torus: Torus, noise: Array) -> None:
        self._problem = problem
        self._torus = torus
        ones = np.ones_like(problem.fine)
        coarse = problem.transposed @ (problem.weights @ ones / problem.per_row(noise))
        precision = np.float32(1 / noise[0] + max(coarse.mean(), 0))
        shrink = 1 / (1 + precision * torus.eigenvalues)
        gain = torus.eigenvalues * shrink
        self._from_white = torus.amplitudes * shrink
        self._gain = gain / np.float32(torus.size)
        squared = torus.squared_kernel(gain)
        diagonal = torus.average(gain)
        prior = torus.average(gain * shrink)
        fine = torus.filter(problem.observed.astype(np.float32), squared)
        rough = prior + fine / noise[0] + np.maximum(torus.filter(coarse, squared), 0)
        self._scale = (diagonal / rough).astype(np.float32)
        self._known = self._scale * np.float32(2 * diagonal) - self._scale**2 * np.float32(prior)
        self._fine = self._scale**2 * fine
        #: Half of the bound ``Var(e) >= Cov(e, c)^2 / Var(c)``, since Var(c) is only rough.
        self.floor = self._scale * np.float32(diagonal / 2)

    def variance_terms(
        self, deviation: Array, prior: PriorDraw, noise: Array
    ) -> tuple[Array, Array]:
        """One draw's remainder (n,), and an unbiased estimate (n,) of the known term.

        ``prior`` holds the random numbers from which ``deviation`` (n,) was made.
        """
        problem = self._problem
        torus = self._torus
        spectrum = torus.transform(prior.fine_noise * np.float32(-1 / noise[0]))
        spectrum *= self._gain
        spectrum += prior.white * self._from_white
        control = torus.gather(spectrum, np.float32(1))
        known = self._known - self._fine * np.float32(1 / noise[0])
        if len(problem.coarse):
            load = problem.transposed @ (prior.coarse_noise / problem.per_row(noise))
            coarse = torus.gather(torus.transform(load), self._gain)
            control -= coarse
            known -= np.square(self._scale * coarse)
        return deviation - self._scale * control, known


class VarianceSums:
    """Running sums of the draws' variance terms."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self._remainder, self._terms, self._squares = np.zeros((3, size))

    def add(self, remainder: Array, known: Array) -> None:
        """Take in the result of `ControlVariate.variance_terms`."""
        term = remainder * remainder + known
        self.count += 1
        self._remainder += remainder
        self._terms += term
        self._squares += np.square(term, dtype=float)

    def variance(self, shift: Array) -> Array:
        """The variance about the point ``shift`` (n,) away from the centre."""
        return (self._terms - 2 * shift * self._remainder) / self.count + shift**2

    def relative_error(self) -> Array:
        """The standard deviation's measured Monte Carlo error (n,), as a share of it."""
        mean = self._terms / self.count
        spread = np.maximum(self._squares / self.count - mean**2, 0) / max(self.count - 1, 1)
        return np.sqrt(spread) / (2 * np.maximum(np.abs(mean), 1e-30))
