"""Posterior variances from few draws, by pooling them over similar voxels.

The plain variance of 32 draws is off by 25%. But a voxel's variance is almost settled by the
strength there and by how much data lie around it, and the brain has thousands of voxels that are
alike in both. So the squared deviations are regressed on those features. What the regression misses
is then taken from each voxel and its neighbours, as far as one half of the draws confirms the other
half. With many draws that leads to the plain variance, and the same comparison measures the error.
"""

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, bounding_box, unmask, voxel_edges
from ...geometry.resampling import FWHM_PER_SIGMA
from .scans import Scans

_WIDTHS = 4.0, 10.0


def variance_features(scans: Scans, strength: Array) -> Array:
    """What predicts the logarithm of the variance (n, features)."""
    field = np.pad(scans.field[bounding_box(scans.field)], [(2, 2)] * 3)
    sigmas = [width / FWHM_PER_SIGMA / voxel_edges(scans.affine) for width in _WIDTHS]

    def around(values: Array) -> list[Array]:
        """Averages in which the outside of the field counts as nothing."""
        volume = unmask(values.astype(np.float32), field)
        return [ndimage.gaussian_filter(volume, sigma, mode="constant")[field] for sigma in sigmas]

    fine, *others = scans.images
    observed = fine.weights.sum(axis=0)
    data = [observed, *around(observed)]
    if others:
        cover = np.sum([scan.weights.sum(axis=0) / scan.voxel_share for scan in others], axis=0)
        data += [cover, around(cover)[0], sum(scan.weights.power(2).sum(axis=0) for scan in others)]
    level = np.log(strength)
    peaked = level - np.log(scans.smoothed(strength, _WIDTHS[1]))
    level = level - level.mean()
    columns = [np.ones(len(level)), level, level**2, level**3, peaked, peaked * level, *data]
    return np.column_stack(columns + [column * level for column in data]).astype(np.float32)


def _inverse_gram(design: Array) -> Array:
    gram = np.einsum("ni,nj->ij", design, design, dtype=float, optimize=True)
    return np.linalg.pinv(gram, rcond=1e-9, hermitian=True)


def pooled_variance(scans: Scans, strength: Array, halves: Array) -> tuple[Array, Array]:
    """The variance (n,), and terms (n,) whose mean is the standard deviation's squared error.

    ``halves`` (2, n) are the mean squared deviations of two independent sets of draws.
    """
    features = variance_features(scans, strength).astype(float)
    plain = halves.mean(axis=0)
    predicted = strength * (plain / strength).mean()
    inverse = _inverse_gram(features)
    for _ in range(6):  # Fisher scoring of a gamma regression with a log link.
        step = features @ (inverse @ ((plain / predicted - 1) @ features))
        predicted = predicted * np.exp(step.clip(-1, 1))
    missed = halves / predicted - 1
    local = np.array([[half, *(scans.smoothed(half, w) for w in _WIDTHS)] for half in missed])
    design = np.hstack([*local]).T
    target = missed[::-1].ravel()
    weights = (_inverse_gram(design) @ (target @ design)).clip(0)
    weights /= max(weights.sum(), 1)
    # The halves' noise is independent, so their product measures what the regression missed.
    change = (np.square(target - design @ weights) - np.square(target)).reshape(2, -1).mean(axis=0)
    error = (change + missed[0] * missed[1]) / 4
    return predicted * np.maximum(1 + weights @ local.mean(axis=0), 0.2), error
