"""Empirical covariances by lag, and the sums of known functions that fit them.

For maps u and v with voxel weights q, the covariance at the lag h is

    C(h) = sum over x of q(x) u(x) q(x + h) v(x + h) / N(h),    N(h) = sum over x of q(x) q(x + h).

Both sums are cross-correlations, so FFTs give all lags at once. The maps are taken to have a mean
of zero, and C(h) is averaged with C(-h). Given tables T_j, `Moments.fit` finds the w >= 0 that
minimise

    sum over h of N(h) / max(|h|, 1 mm)^2 x (C(h) - sum over j of w_j T_j(h))^2.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...geometry.grids import Array, unmask
from .prior import MAX_RANGE_MM
from .scans import Scan

#: N(h) counts as at least this share of its largest value, so lags with few pairs shrink to zero.
_MIN_PAIRS_SHARE = 0.02


@dataclass(frozen=True)
class Moments:
    """Three tables by lag: the covariance ``table``, its ``pairs`` N, and the lengths in mm."""

    table: Array
    pairs: Array
    distances: Array

    def fit(self, parts: Array, min_distance: float = 0.0) -> Array:
        """The non-negative weights (k,) with which the tables ``parts`` (..., k) fit this one.

        Only the lags from ``min_distance`` mm up to `MAX_RANGE_MM` count.
        """
        used = (self.distances >= min_distance) & (self.distances < MAX_RANGE_MM)
        # There are more lags at greater distances; this gives each distance the same weight.
        lag_weight = np.sqrt(self.pairs[used]) / np.maximum(self.distances[used], 1)
        design = parts[used] * lag_weight[:, None]
        target = self.table[used] * lag_weight
        # Trying every subset of so few weights is exact, and spares SciPy's slow import.
        subsets = itertools.product((0, 1), repeat=parts.shape[-1])
        fits = (np.linalg.lstsq(design * subset, target)[0].clip(0) for subset in subsets)
        return min(fits, key=lambda weights: np.square(design @ weights - target).sum())


def moments(scan: Scan, weights: Array, maps: Array, others: Array | None = None) -> Moments:
    """The mean covariance of ``maps`` (b, m) with themselves, or each with its row of ``others``.

    ``weights`` (m,) are those of the scan's voxels.
    """
    mask = scan.volume.mask
    max_lag = np.array(scan.distances.shape) // 2
    shape = [scipy.fft.next_fast_len(int(n), real=True) for n in mask.shape + max_lag]
    lags = np.ix_(*(np.arange(-n, n + 1) for n in max_lag))

    def spectrum(values: Array) -> Array:
        return scipy.fft.rfftn(unmask((weights * values).astype(np.float32), mask), shape)

    def cross_power(row: int) -> Array:
        first = spectrum(maps[row])
        second = first if others is None else spectrum(others[row])
        return (first * second.conj()).real

    power = np.zeros((), np.float32)
    for row in range(len(maps)):
        power = power + cross_power(row)
    products = scipy.fft.irfftn(power, shape)[lags] / len(maps)
    pairs = scipy.fft.irfftn(np.abs(spectrum(np.ones(()))) ** 2, shape)[lags].astype(float)
    covariance = products / np.maximum(pairs, _MIN_PAIRS_SHARE * pairs.max())
    return Moments(covariance, pairs.clip(0), scan.distances)
