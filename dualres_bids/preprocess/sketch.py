"""A smoothed, small copy of a run, which shows where and how well any design fits it.

It serves the checks of timing, of late tissue and of each block. No map is made from it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
from nibabel.affines import from_matvec
from scipy import ndimage, special

from ..geometry.grids import Array, Volume, lookup, unmask
from ..geometry.resampling import FWHM_PER_SIGMA
from .glm import Whitened, whitened
from .nuisance import basis_of

SITE_MM = 4.0
_FWHM = 5.0
SITE_ML = SITE_MM**3 / 1000
#: A background is taken to be between these multiples of what white noise would give.
_BACKGROUND = 1.0, 2.0


@dataclass(frozen=True)
class Sketch:
    """The ``series`` (volumes, n) at the voxels of ``sites``."""

    sites: Volume
    series: Array

    @classmethod
    def of(cls, series: Array, points: Array) -> "Sketch":
        """From a run's ``series`` (volumes, voxels) at ``points`` in mm."""
        corner = points.min(axis=0)
        cubes = np.floor((points - corner) / SITE_MM + 0.5).astype(int)
        shape = tuple(cubes.max(axis=0) + 1)
        owners = np.ravel_multi_index(tuple(cubes.T), shape)
        # Vessels and edges, which are noisy, count less.
        pairs = range(0, len(series) - 1, 1 + len(series) // 60)
        noise = np.mean([np.abs(series[k + 1] - series[k]) for k in pairs], axis=0)
        weights = 1 / (noise + 0.1 * np.median(noise) + 1e-30)
        entries = weights, (owners, np.arange(len(owners)))
        sums = scipy.sparse.csr_array(entries, shape=(np.prod(shape), len(owners)))

        def smoothed(values: Array) -> Array:
            sigma = _FWHM / FWHM_PER_SIGMA / SITE_MM
            return ndimage.gaussian_filter((sums @ values).reshape(shape), sigma, mode="constant")

        filled = smoothed(1 / weights)
        mask = filled > 0.2 * np.median(filled.flat[owners])
        mean = series.mean(axis=0)
        sites = Volume(mask.astype(np.float32), mask, from_matvec(SITE_MM * np.eye(3), corner))
        return cls(sites, np.array([smoothed(volume - mean)[mask] for volume in series]))

    def fits(self, responses: Array, nuisance: Array, signed: bool) -> Array:
        """How well (designs, n) each of the ``responses`` (designs, volumes, k) fits.

        That is twice the log of the likelihood ratio, over its background's: z squared if k is 1.
        If ``signed``, it is negative where the condition that fits best lowers the signal.
        """
        found = np.zeros((len(responses), self.series.shape[1]))
        # No design may pass for slow noise, so the noise is what the main ways of all leave.
        ways = np.linalg.svd(np.hstack(responses - responses.mean(axis=1, keepdims=True)), False)[0]
        ways = ways[:, : min(2 * responses.shape[2], len(nuisance) // 8)]
        for own, part in whitened(self.series, nuisance, ways, step=0.1):
            found[:, own] = _fits(part, responses, signed)
        rank = max(basis_of(response).shape[1] for response in responses)
        usual = np.median(np.abs(found), axis=1).min() / special.chdtri(max(rank, 1), 0.5)
        return (found / np.clip(usual, *_BACKGROUND)).astype(np.float32)


def _fits(part: Whitened, responses: Array, signed: bool) -> Array:
    designs, volumes, count = responses.shape
    columns = (
        part.cleaned(np.hstack(list(responses))).reshape(volumes, designs, count).transpose(1, 0, 2)
    )
    columns = columns / (np.linalg.norm(columns, axis=1, keepdims=True) + 1e-30)
    left, sizes, right = np.linalg.svd(columns, full_matrices=False)
    known = sizes > 1e-6
    basis = np.hstack(left * known[:, None]).astype(np.float32)
    seen = (basis.T @ part.data).reshape(designs, count, -1)
    share = np.minimum(np.square(seen).sum(axis=1) / part.squares, 1 - 1e-6)
    size = (known.sum(axis=1, keepdims=True, dtype="f4") / 2 - part.freedom) * np.log1p(-share)
    if not signed:
        return size
    estimator = right.transpose(0, 2, 1) * (known / np.maximum(sizes, 1e-6))[:, None]
    estimator /= np.linalg.norm(estimator, axis=2, keepdims=True) + 1e-30
    scores = estimator.astype(np.float32) @ seen
    return np.copysign(size, scores.max(axis=1) + scores.min(axis=1))


def at_sites(values: Array, sites: Volume, others: Volume) -> Array:
    """The ``values`` (..., n) of some ``sites`` at those of another run; zero beyond them."""
    numbers = unmask(np.arange(1, values.shape[-1] + 1), sites.mask)
    own = lookup(numbers, sites.affine, others.points)
    return np.where(own > 0, values[..., own - 1], 0)


def as_z(fits: Array, conditions: int) -> Array:
    """The z that is as rare in noise as each positive fit of so many conditions.

    >>> as_z(np.array([16.0, -9.0]), 1).round(1), as_z(np.array([27.0]), 5).round(1)
    (array([4., 0.]), array([4.]))
    """
    fits = np.maximum(fits, 0).astype(float)
    tail = special.chdtrc(conditions, np.minimum(fits, 1000))
    return np.sqrt(special.ndtri(tail / 2) ** 2 + np.maximum(fits - 1000, 0))


def peaks(fits: Array, delays: Array) -> tuple[Array, Array]:
    """The delay (n,) at which each site's ``fits`` (delays, n) are highest, and that fit.

    A parabola finds it between the ``delays``, which are a second apart.

    >>> peaks(np.array([[0.0], [3], [3], [0]]), np.arange(4.0))
    (array([1.5]), array([3.]))
    """
    best = fits.argmax(axis=0)
    sites = np.arange(fits.shape[1])
    before, top, after = (fits[np.clip(best + k, 0, len(fits) - 1), sites] for k in (-1, 0, 1))
    step = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-9)
    return delays[best] + step * ((best > 0) & (best < len(fits) - 1)), top
