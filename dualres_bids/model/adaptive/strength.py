"""The local *strength* of the response: the prior variance a^2 (n,), on the squared z scale.

A response fills a few percent of the brain. One prior variance for all of it flattens the peaks and
keeps the noise elsewhere. So the variance follows the *energy* e, which is the square of the
estimated response, averaged over about a centimetre. Below, S_w smooths to a FWHM of w mm.

The first guess comes from x, the average of the images over their gains, smoothed to 6 mm. With b
the robust SD of x,

    e = S_14(x^2),    a^2 = 0.04 + 0.8 e^2 / (e + b^2).

The second comes from the posterior mean m that the first gives. With u = S_14(m^2) and
v = S_6(m^2), and the background B of `parameters`,

    e = u + 0.5 u / (u + 0.2) x (v - u),
    a^2 = 0.04 + 0.07 mean(e) + 0.2 B + 1.3 e / sqrt(1 + e / 3).

One image has no B, and 0.05 stands in for 0.2 B. Either guess is scaled up, if need be, until its
mean over the field is 1.3 B.
"""

from collections.abc import Sequence

import numpy as np

from ...geometry.grids import Array
from ...robust import robust_spread
from .scans import Scans

# The package's docstring says how these were chosen.

#: The least strength, so that a response that the maps barely show is not ruled out.
_MIN_STRENGTH = 0.04
#: The FWHM over which the squared response is averaged.
_WIDE_FWHM_MM = 14.0
#: The mean strength is at least this multiple of the background, which leaves out the peaks.
_MIN_MEAN_OVER_BACKGROUND = 1.3

#: The FWHM by which the images are smoothed for the first guess.
_MAP_FWHM_MM = 6.0
#: The first guess is at most this multiple of their energy, which still holds noise.
_FIRST_MULTIPLE = 0.8

#: In strong tissue, up to half of the energy is averaged over this FWHM. Elsewhere so narrow an
#: average would follow the noise.
_NARROW_FWHM_MM = 6.0
#: The wide energy at which the narrow average gets half of that weight.
_SHARPENING_ENERGY = 0.2
#: The strength is this multiple of a low energy, which shrinkage has made too small.
_ENERGY_MULTIPLE = 1.3
#: Beyond about this energy it grows more slowly, since strong responses are broad ones.
_SATURATION_ENERGY = 3.0
#: This share of the field's mean energy is added everywhere. It was lowered from 0.15, which
#: overstated the variance where a response is widespread.
_MEAN_ENERGY_SHARE = 0.07
#: This share of the background is added everywhere too.
_BACKGROUND_SHARE = 0.2
#: What is added in place of that for one image, which cannot show the background.
_TYPICAL_BACKGROUND_TERM = 0.05


def _at_least_background(strength: Array, background: float | None) -> Array:
    """``strength``, scaled up if on average it is less than what the images are seen to share."""
    least_mean = _MIN_MEAN_OVER_BACKGROUND * (background or 0)
    return strength * max(1, least_mean / float(strength.mean()))


def _smoothed_average(scans: Scans, gains: Sequence[float]) -> Array:
    """The map x (n,). Each image counts alike at a fine voxel, whatever the size of its own."""
    size = np.count_nonzero(scans.field)
    total = np.zeros(size)
    weight = np.zeros(size)
    for scan, gain in zip(scans.images, gains, strict=True):
        total += scan.weights.T @ scan.values / (gain * scan.voxel_share)
        weight += scan.weights.T @ np.ones_like(scan.values) / scan.voxel_share
    total = scans.smoothed(total, _MAP_FWHM_MM)
    weight = scans.smoothed(weight, _MAP_FWHM_MM)
    return total / np.maximum(weight, 1e-3)


def first_strength(scans: Scans, gains: Sequence[float], background: float | None = None) -> Array:
    """The first guess of the strength (n,), from where the smoothed images stand out."""
    average = _smoothed_average(scans, gains)
    energy = scans.smoothed(average**2, _WIDE_FWHM_MM)
    noise_energy = robust_spread(average) ** 2
    strength = _MIN_STRENGTH + _FIRST_MULTIPLE * energy**2 / (energy + noise_energy)
    return _at_least_background(strength, background)


def strength_from(scans: Scans, mean: Array, background: float | None) -> Array:
    """The strength (n,) that a posterior ``mean`` (n,) suggests."""
    wide = scans.smoothed(mean**2, _WIDE_FWHM_MM)
    narrow = scans.smoothed(mean**2, _NARROW_FWHM_MM)
    energy = wide + 0.5 * wide / (wide + _SHARPENING_ENERGY) * (narrow - wide)
    baseline = _TYPICAL_BACKGROUND_TERM if background is None else _BACKGROUND_SHARE * background
    baseline += _MIN_STRENGTH + _MEAN_ENERGY_SHARE * float(energy.mean())
    strength = baseline + _ENERGY_MULTIPLE * energy / np.sqrt(1 + energy / _SATURATION_ENERGY)
    return _at_least_background(strength, background)
