"""Voxelwise moments and convergence diagnostics of Markov chains, without keeping the draws."""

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
        self._seen = 0
        self._batch = max(1, math.isqrt(length))
        self._halves = np.zeros((chains, 2, 2, size))
        self._open = np.zeros((chains, 2, size), np.float32)
        self._closed = np.zeros((2, 2, size))
        self._batches = 0

    def add(self, draw: Array) -> None:
        """Take in the next chain's draw."""
        position, chain = divmod(self._seen, self._chains)
        self._seen += 1
        powers = np.stack([draw, draw * draw])
        self._halves[chain, int(position >= self._length // 2)] += powers
        self._open[chain] += powers
        if (position + 1) % self._batch == 0:
            means = self._open[chain].astype(float) / self._batch
            self._closed[0] += means
            self._closed[1] += means * means
            self._open[chain] = 0
            self._batches += 1

    def mean(self) -> Array:
        """The mean (n,) of all draws."""
        return self._halves[:, :, 0].sum(axis=(0, 1)) / self._seen

    def variance(self) -> Array:
        """The sample variance (n,) of all draws."""
        squares = self._halves[:, :, 1].sum(axis=(0, 1)) - self._seen * self.mean() ** 2
        return np.maximum(squares / (self._seen - 1), 1e-12)

    def rhat(self) -> Array:
        """Gelman and Rubin's statistic (n,) over the halves of the chains, to show drift too."""
        counts = np.array([self._length // 2, self._length - self._length // 2])[:, None]
        means = self._halves[:, :, 0] / counts
        within = ((self._halves[:, :, 1] - counts * means**2) / (counts - 1)).mean(axis=(0, 1))
        between = means.var(axis=(0, 1), ddof=1)
        return np.sqrt(1 - 2 / self._length + between / np.maximum(within, 1e-12))

    def squared_errors(self) -> Array:
        """Squared Monte Carlo errors (2, n) of the first two moments, from batch means."""
        spread = (self._closed[1] - self._closed[0] ** 2 / self._batches) / (self._batches - 1)
        return np.maximum(spread, 1e-12) * self._batch / self._seen

    def ess(self) -> Array:
        """The effective sample size (n,) of the mean."""
        return self.variance() / self.squared_errors()[0]
