"""Empirical covariances by voxel offset, and sums of known functions fitted to them."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...geometry.grids import Array, unmask
from .prior import REACH
from .scans import Scan


@dataclass(frozen=True)
class Moments:
    """The mean product ``table`` at offsets of length ``distances``, over so many ``pairs``."""

    table: Array
    pairs: Array
    distances: Array

    def fit(self, parts: Array, nearest: float = 0.0) -> Array:
        """Non-negative weights (k,) of the tables ``parts`` (..., k), from ``nearest`` mm on."""
        used = (self.distances >= nearest) & (self.distances < REACH)
        # There are more offsets at greater distances; this gives each distance the same say.
        weight = np.sqrt(self.pairs[used]) / np.maximum(self.distances[used], 1)
        design = parts[used] * weight[:, None]
        target = self.table[used] * weight
        # Trying every subset of so few weights is exact, and spares SciPy's slow import.
        subsets = itertools.product((0, 1), repeat=parts.shape[-1])
        fits = (np.linalg.lstsq(design * subset, target)[0].clip(0) for subset in subsets)
        return min(fits, key=lambda weights: np.square(design @ weights - target).sum())


def moments(scan: Scan, weights: Array, maps: Array, others: Array | None = None) -> Moments:
    """The products of ``maps`` (b, m) with themselves or with ``others``, by voxel ``weights``."""
    mask = scan.volume.mask
    half = np.array(scan.distances.shape) // 2
    shape = [scipy.fft.next_fast_len(int(n), real=True) for n in mask.shape + half]
    offsets = np.ix_(*(np.arange(-n, n + 1) for n in half))

    def spectrum(values: Array) -> Array:
        return scipy.fft.rfftn(unmask((weights * values).astype(np.float32), mask), shape)

    power = np.zeros((), np.float32)
    for k, own in enumerate(map(spectrum, maps)):
        power = power + (own * (own if others is None else spectrum(others[k])).conj()).real
    products = scipy.fft.irfftn(power, shape)[offsets] / len(maps)
    pairs = scipy.fft.irfftn(np.abs(spectrum(np.ones(()))) ** 2, shape)[offsets].astype(float)
    return Moments(products / np.maximum(pairs, 0.02 * pairs.max()), pairs.clip(0), scan.distances)
