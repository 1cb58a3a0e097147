"""Posterior variances from few draws, by pooling them over similar voxels. The method is ours.

The plain variance of 32 draws is off by 25%. But a voxel's variance is almost settled by the
strength there and by how much data lie around it, and the brain has thousands of voxels that are
alike in both. The draws come in two independent halves, with the mean squared deviations v_1, v_2.

1. Their mean is regressed on such features X, by a gamma regression with a log link. That predicts

       p = c a^2 exp(X beta),    for the strength a^2 and a constant c.

2. What that misses in a half is r_h = v_h / p - 1. Let L_h be r_h as it is, smoothed to 4 mm, and
   smoothed to 10 mm. Least squares finds the three weights w with which L_1 predicts r_2, and L_2
   predicts r_1. Negative ones become zero, and their sum is capped at one. The variance is

       p max(1 + w (L_1 + L_2) / 2, 0.2).

   So the regression is corrected as far as one half confirms the other. With many draws, that leads
   to the plain variance.

3. The same comparison measures the error. The halves' noise is independent, so r_1 r_2 estimates
   the square of what the regression missed. The correction changes that as much as it changes the
   squared error with which one half predicts the other. The SD's relative error is half of the
   variance's, so its square is a quarter of the sum.
"""

import numpy as np
from scipy import ndimage

from ...geometry.grids import Array, bounding_box, unmask, voxel_edges
from ...geometry.resampling import FWHM_PER_SIGMA
from .scans import Scans

# These were set by judgement. The tests hold the result to dense algebra, and
# docs/evidence/performance.md holds the SD of a whole brain to exact solves.

#: The FWHM of a voxel's near surroundings.
_NARROW_FWHM_MM = 4.0
#: The FWHM of its wide surroundings.
_WIDE_FWHM_MM = 10.0
#: The iterations of Fisher scoring that fit the regression.
_SCORING_ITERATIONS = 6
#: The correction leaves at least this share of the predicted variance.
_MIN_CORRECTION = 0.2


def _coverage_features(scans: Scans) -> list[Array]:
    """Maps (n,) of how much data lie at each voxel, and around it."""
    field = np.pad(scans.field[bounding_box(scans.field)], [(2, 2)] * 3)

    def around(values: Array, fwhm: float) -> Array:
        """A smoothing in which the outside of the field counts as zero."""
        sigma = fwhm / FWHM_PER_SIGMA / voxel_edges(scans.affine)
        volume = unmask(values.astype(np.float32), field)
        return ndimage.gaussian_filter(volume, sigma, mode="constant")[field]

    fine, *others = scans.images
    observed = fine.weights.sum(axis=0)
    features = [observed, around(observed, _NARROW_FWHM_MM), around(observed, _WIDE_FWHM_MM)]
    if others:
        coverage = np.sum([scan.weights.sum(axis=0) / scan.voxel_share for scan in others], axis=0)
        squared_weights = sum(scan.weights.power(2).sum(axis=0) for scan in others)
        features += [coverage, around(coverage, _NARROW_FWHM_MM), squared_weights]
    return features


def _features(scans: Scans, strength: Array) -> Array:
    """The design X (n, features), which predicts the logarithm of the variance.

    It has a cubic in the log strength, that log's excess over the surroundings', and the coverage
    by data. The last two also come multiplied by the log strength.
    """
    coverage = _coverage_features(scans)
    level = np.log(strength)
    contrast = level - np.log(scans.smoothed(strength, _WIDE_FWHM_MM))
    level = level - level.mean()
    columns = [np.ones(len(level)), level, level**2, level**3, contrast, contrast * level]
    columns += coverage
    columns += [feature * level for feature in coverage]
    return np.column_stack(columns).astype(np.float32)


def _inverse_gram(design: Array) -> Array:
    """The pseudo-inverse of X'X, since some features may be constant or alike."""
    gram = np.einsum("ni,nj->ij", design, design, dtype=float, optimize=True)
    return np.linalg.pinv(gram, rcond=1e-9, hermitian=True)


def _predicted_variance(scans: Scans, strength: Array, plain: Array) -> Array:
    """Step 1: the regression's prediction p (n,) of the ``plain`` variance (n,)."""
    features = _features(scans, strength).astype(float)
    inverse_gram = _inverse_gram(features)
    predicted = strength * (plain / strength).mean()
    for _ in range(_SCORING_ITERATIONS):
        step = features @ (inverse_gram @ ((plain / predicted - 1) @ features))
        predicted = predicted * np.exp(step.clip(-1, 1))
    return predicted


def pooled_variance(scans: Scans, strength: Array, halves: Array) -> tuple[Array, Array]:
    """The variance (n,), and terms (n,) whose mean is the SD's squared relative error.

    ``halves`` (2, n) are the mean squared deviations of two independent sets of draws. A single
    term is noisy, and may be negative.
    """
    predicted = _predicted_variance(scans, strength, halves.mean(axis=0))

    # Step 2.
    residuals = halves / predicted - 1
    local = np.array(
        [
            [half, scans.smoothed(half, _NARROW_FWHM_MM), scans.smoothed(half, _WIDE_FWHM_MM)]
            for half in residuals
        ]
    )
    design = np.hstack([*local]).T
    other_half = residuals[::-1].ravel()
    weights = (_inverse_gram(design) @ (other_half @ design)).clip(0)
    weights /= max(weights.sum(), 1)
    variance = predicted * np.maximum(1 + weights @ local.mean(axis=0), _MIN_CORRECTION)

    # Step 3.
    change = np.square(other_half - design @ weights) - np.square(other_half)
    change = change.reshape(2, -1).mean(axis=0)
    return variance, (change + residuals[0] * residuals[1]) / 4
