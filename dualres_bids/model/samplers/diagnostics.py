"""Voxelwise moments and convergence diagnostics of Markov chains, without keeping the draws.

R-hat is Gelman and Rubin's, over the halves of the chains, so that it shows drift too. With W the
mean variance within a half, B the variance of the halves' means, and N draws in a chain,

    R-hat = sqrt(1 - 2 / N + B / W).

Monte Carlo errors come from batch means. Each chain is cut into batches of b = floor(sqrt(N))
draws. Then the mean of all T draws has the squared error

    var(batch means) x b / T,

and the effective sample size is the variance of the draws over that.
"""

import math

import numpy as np

from ...geometry.grids import Array


class ChainSums:
    """Running sums for ``chains`` chains of ``length`` draws (n,), added with chains interleaved.

    Draws should be roughly centred, so that sums of squares lose no precision.
    """

    def __init__(self, chains: int, length: int, size: int) -> None:
        self._chains = chains
        self._length = length
        self._count = 0
        self._batch_length = max(1, math.isqrt(length))
        self._batches = 0
        # Below, the axis before the voxels has the draws first, and their squares second.
        #: The sums in each half of each chain.
        self._half_sums = np.zeros((chains, 2, 2, size))
        #: The sums in each chain's unfinished batch.
        self._batch_sums = np.zeros((chains, 2, size), np.float32)
        #: The sums of the finished batches' means, and of those means' squares.
        self._batch_means = np.zeros((2, size))
        self._squared_batch_means = np.zeros((2, size))

    def add(self, draw: Array) -> None:
        """Take in the next chain's draw (n,)."""
        position, chain = divmod(self._count, self._chains)
        self._count += 1
        half = int(position >= self._length // 2)
        powers = np.stack([draw, draw * draw])
        self._half_sums[chain, half] += powers
        self._batch_sums[chain] += powers
        if (position + 1) % self._batch_length == 0:
            means = self._batch_sums[chain].astype(float) / self._batch_length
            self._batch_means += means
            self._squared_batch_means += means * means
            self._batch_sums[chain] = 0
            self._batches += 1

    def mean(self) -> Array:
        """The mean (n,) of all draws."""
        return self._half_sums[:, :, 0].sum(axis=(0, 1)) / self._count

    def variance(self) -> Array:
        """The sample variance (n,) of all draws."""
        squares = self._half_sums[:, :, 1].sum(axis=(0, 1)) - self._count * self.mean() ** 2
        return np.maximum(squares / (self._count - 1), 1e-12)

    def rhat(self) -> Array:
        """R-hat (n,) over the halves of the chains."""
        counts = np.array([self._length // 2, self._length - self._length // 2])[:, None]
        means = self._half_sums[:, :, 0] / counts
        within = ((self._half_sums[:, :, 1] - counts * means**2) / (counts - 1)).mean(axis=(0, 1))
        between = means.var(axis=(0, 1), ddof=1)
        return np.sqrt(1 - 2 / self._length + between / np.maximum(within, 1e-12))

    def squared_errors(self) -> Array:
        """The squared Monte Carlo errors (2, n) of the draws' mean and of their mean square."""
        variance = self._squared_batch_means - self._batch_means**2 / self._batches
        variance /= self._batches - 1
        return np.maximum(variance, 1e-12) * self._batch_length / self._count

    def ess(self) -> Array:
        """The effective sample size (n,) of the mean."""
        return self.variance() / self.squared_errors()[0]
