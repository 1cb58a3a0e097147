"""How well a map predicts runs that it has not seen, and the simple methods that it must beat."""

import itertools

import numpy as np
import scipy.fft
from scipy import ndimage

from dualres_bids.clinical.clusters import VoxelPlaces, cluster_members, cluster_table
from dualres_bids.geometry.grids import lookup, unmask
from dualres_bids.geometry.resampling import smooth
from dualres_bids.robust import robust_spread

TOP_VOXELS = 500
WIDTHS = (0, 2, 3, 4, 5, 6, 8, 10, 12)


def r_and_top(estimate, truth):
    """The correlation with the truth, and its mean where the estimate is largest."""
    top = np.argsort(-estimate)[:TOP_VOXELS]
    return np.corrcoef(estimate, truth)[0, 1], truth[top].mean()


def smoothed(maps, fwhm):
    """The maps' average on the fine grid, smoothed within the mask."""
    fine = maps[0].volume
    total, count = fine.values.astype(float), np.ones(len(fine.values))
    for other in (each.volume for each in maps[1:]):
        total += lookup(other.data, other.affine, fine.points)
        count += lookup(other.mask, other.affine, fine.points)
    return smooth(fine.filled(total / count), fwhm / 2.3548, reach=4)[fine.mask]


def tfce(values, mask, steps=50):
    """Smith and Nichols' enhancement (E = 0.5, H = 2), with the sign of ``values``."""
    total, top = np.zeros(len(values)), np.abs(values).max()
    for sign, height in itertools.product((1, -1), np.linspace(0, top, steps + 1)[1:]):
        labels = ndimage.label(unmask(sign * values >= height, mask))[0][mask]
        total += sign * (labels > 0) * np.sqrt(np.bincount(labels))[labels] * height**2
    return total


def activity(ranking, count, truth):
    """The truth's mean, signed as ``ranking`` is, in the ``count`` voxels that it ranks highest."""
    top = np.argsort(-np.abs(ranking))[:count]
    return (np.sign(ranking[top]) * truth[top]).mean()


def slope(field, case):
    if not case.error.any():  # A planted truth is on the fine run's scale already.
        return 1.0
    return np.polyfit(field.mean, case.truth, 1)[0]


def error_over_variance(field, case):
    g = slope(field, case)
    return np.mean((case.truth / g - field.mean) ** 2 - (case.error / g) ** 2) / np.mean(
        field.sd**2
    )


def cluster_intervals(field, marked, case):
    """For each cluster of five voxels or more, whether its interval holds the truth's average.

    The interval is widened by that average's own error, from the spatial covariance of the
    truth's noise.
    """
    g, mask = slope(field, case), field.mask
    shape = [2 * n for n in mask.shape]

    def autocorrelation(values):
        return scipy.fft.irfftn(np.abs(scipy.fft.rfftn(unmask(values, mask), shape)) ** 2, shape)

    pairs = autocorrelation(np.ones(len(marked)))
    covariance = autocorrelation(case.error / g) / np.maximum(pairs, 0.02 * pairs.max())
    held = []
    for row, group in zip(
        cluster_table(field, marked, VoxelPlaces()), cluster_members(field, marked), strict=True
    ):
        if row.voxels >= 5:
            voxels = np.argwhere(mask)[group[:: 1 + len(group) // 600]]
            own = max(covariance[tuple((voxels[:, None] - voxels).T)].mean(), 0)
            half = np.hypot(row.mean_upper - row.mean, 1.96 * own**0.5)
            held.append(abs(case.truth[group].mean() / g - row.mean) <= half)
    return held


def score(maps):
    """The maps smoothed by 6 mm, less the median, over the robust spread."""
    values = smoothed(maps, 6)
    return (values - np.median(values)) / robust_spread(values)


def parts(marked, mask):
    """The number (n,) of each marked voxel's connected part, in which corners touch; else 0."""
    return ndimage.label(unmask(marked, mask), np.ones((3, 3, 3)))[0][mask]


def over_four(values, mask):
    """The parts (n,) of ten voxels or more, where the values are over 4."""
    numbers = parts(values > 4, mask)
    return (numbers > 0) & (np.bincount(numbers)[numbers] >= 10)


def practice(maps, sign=1):
    """What a clinic would mark (n,)."""
    return over_four(sign * score(maps), maps[0].volume.mask)
