"""What holds for the whole brain: each run's gain and noise, and the response's correlation."""

import math
from dataclasses import dataclass

import numpy as np

from ...geometry.grids import Array, voxel_volume
from ..robust import robust_spread
from .moments import moments
from .noise import Noise, estimate_noise
from .prior import TYPICAL_SHARES
from .scans import Scan, Scans
from .strength import first_strength

#: A run's response counts towards its gain from this many robust standard deviations on.
_RESPONDS = 2.45
#: So many millilitres of response weigh as much as the first guess of a gain.
_GUESS_ML = 3.0
_GAINS = 0.2, 5.0
#: The ratio also holds the runs' noise and own change; shrunk towards one, it predicts better.
_GAIN_POWER = 0.5
#: Voxels whose strength (a squared) is this count half in the estimate of the noise.
_QUIET = 3.0
#: Smoothed maps of independent noise can correlate by about the first of these. From the second on,
#: what they have in common is believed in full.
_BELIEVED = 0.15, 0.5
#: The most say that the maps get in the response's correlation, against the typical one.
_OWN_SHAPE = 0.5


@dataclass(frozen=True)
class Parameters:
    """Each image's gain and noise, and the ``shares`` of f's parts.

    ``background`` is the variance of the response that the images share even where they are quiet.
    One image alone cannot show it.
    """

    gains: list[float]
    noises: list[Noise]
    shares: list[float]
    background: float | None

    @property
    def ratios(self) -> list[float]:
        """The size of each image's response over the fine one's, before it is shrunk to a gain."""
        return [gain ** (1 / _GAIN_POWER) for gain in self.gains]


def _both(fine: Scan, other: Scan) -> tuple[Array, Array]:
    """The fine image as the other would see it, and the other, where it covers fine data."""
    covered = other.weights @ (fine.weights.T @ np.ones_like(fine.values))
    seen = other.weights @ (fine.weights.T @ fine.values) / np.maximum(covered, 0.25)
    return seen, other.values * (covered > 0)


def _gain(fine: Scan, other: Scan) -> float:
    """From the ratio of the two images' sizes where they respond.

    With little response it falls back on the ratio of their backgrounds' spreads.
    """
    a, b = (other.smoothed(values, 8.0) for values in _both(fine, other))
    spread_a = robust_spread(a)
    spread_b = robust_spread(b)
    joint = a / spread_a + b / spread_b
    weight = 1 - np.square(_RESPONDS / np.maximum(np.abs(joint) / robust_spread(joint), _RESPONDS))
    ml = float(weight.sum()) * voxel_volume(other.volume.affine) / 1000
    ratio = math.sqrt((weight @ (b * b) + 1e-12) / (weight @ (a * a) + 1e-12))
    trust = ml / (ml + _GUESS_ML)
    found = ratio**trust * (spread_b / spread_a) ** (1 - trust)
    return float(np.clip(found**_GAIN_POWER, *_GAINS))


def _in_common(scans: Scans, other: Scan, gain: float, quiet: Array) -> tuple[Array, float]:
    """The variance (4,) of each part of the response in both images, and how far to believe it."""
    a, b = _both(scans.images[0], other)
    variances = moments(other, quiet, a[None], b[None] / gain).fit(other.signal_parts(scans.affine))
    a, b = (quiet * other.smoothed(values, 8.0) for values in (a, b))
    correlation = float(a @ b) / math.sqrt(float(a @ a) * float(b @ b) + 1e-30)
    return variances, float(np.interp(correlation, _BELIEVED, (0, 1)))


def estimate_parameters(scans: Scans) -> Parameters:
    """Estimate all that does not vary over the brain."""
    fine, *others = scans.images
    gains = [1.0, *(_gain(fine, other) for other in others)]
    strength = first_strength(scans, gains)
    quiet = [1 / (1 + scan.weights @ strength / _QUIET) for scan in scans.images]
    found = [_in_common(scans, *each) for each in zip(others, gains[1:], quiet[1:], strict=True)]
    shared = sum((variances * belief / len(found) for variances, belief in found), np.zeros(4))
    say = _OWN_SHAPE * max(belief for _, belief in found) if shared.any() else 0
    shares = (1 - say) * np.array(TYPICAL_SHARES) + say * shared / max(shared.sum(), 1e-30)
    noises = [
        estimate_noise(scan, weights, gain**2 * scan.signal_parts(scans.affine) @ shared)
        for scan, gain, weights in zip(scans.images, gains, quiet, strict=True)
    ]
    return Parameters(gains, noises, shares.tolist(), float(shared.sum()) if others else None)
