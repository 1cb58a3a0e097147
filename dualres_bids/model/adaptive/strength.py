"""The local strength of the response: the prior variance (n,), which is a squared.

A response fills a few percent of the brain. One prior variance for all of it flattens the peaks and
keeps the noise elsewhere. So the variance follows the square of the estimated response, averaged
over about a centimetre: first that of the smoothed maps, then that of the posterior mean.
"""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array
from ..robust import robust_spread
from .scans import Scans

#: The least variance, so that a response that the maps barely show is not ruled out.
_FLOOR = 0.04
#: The squared mean is averaged over the first width in mm. Where that is well above `_SHARP_FROM`,
#: half of it comes from the second, which would elsewhere follow the noise.
_WIDE = 14.0
_NARROW = 6.0
_SHARP_FROM = 0.2
#: The variance is this multiple of the squared mean, which shrinkage has made too small ...
_MULTIPLE = 1.3
#: ... up to about here. Beyond, it grows more slowly, since strong responses are broad ones.
_BEND = 3.0
#: What is added everywhere: shares of the brain's mean square and of the runs' shared background,
#: or for a single image, which cannot show that background, a typical value.
_OF_MEAN = 0.07
_OF_BACKGROUND = 0.2
_WITHOUT_BACKGROUND = 0.05
#: The first guess is this share of the smoothed maps' square, which still holds noise.
_FIRST_MULTIPLE = 0.8
#: The average strength is at least this multiple of the background, which leaves out the peaks.
_AT_LEAST = 1.3


def _raised(strength: Array, background: float | None) -> Array:
    """``strength``, scaled up if on average it is less than what the images are seen to share."""
    return strength * max(1, _AT_LEAST * (background or 0) / float(strength.mean()))


def first_strength(scans: Scans, gains: Sequence[float], background: float | None = None) -> Array:
    """A first guess, from where the smoothed average of the images stands out."""
    total, weight = np.zeros((2, np.count_nonzero(scans.field)))
    for scan, gain in zip(scans.images, gains, strict=True):
        total += scan.weights.T @ scan.values / (gain * scan.voxel_share)
        weight += scan.weights.T @ np.ones_like(scan.values) / scan.voxel_share
    average = scans.smoothed(total, _NARROW) / np.maximum(scans.smoothed(weight, _NARROW), 1e-3)
    energy = scans.smoothed(average**2, _WIDE)
    strength = _FLOOR + _FIRST_MULTIPLE * energy**2 / (energy + robust_spread(average) ** 2)
    return _raised(strength, background)


def strength_from(scans: Scans, mean: Array, background: float | None) -> Array:
    """The strength that a posterior ``mean`` (n,) suggests."""
    wide, narrow = (scans.smoothed(mean**2, fwhm) for fwhm in (_WIDE, _NARROW))
    energy = wide + 0.5 * wide / (wide + _SHARP_FROM) * (narrow - wide)
    level = _WITHOUT_BACKGROUND if background is None else _OF_BACKGROUND * background
    level += _FLOOR + _OF_MEAN * float(energy.mean())
    strength = level + _MULTIPLE * energy / np.sqrt(1 + energy / _BEND)
    return _raised(strength, background)
